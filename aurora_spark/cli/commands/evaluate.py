"""Score methods on your own data: estimate from one period, and take another's aggregate as the truth."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace

import pandas as pd

from aurora_spark.cli import engine_choice
from aurora_spark.cli.engine_choice import Choice, run_on_engine
from aurora_spark.cli.flags import input_flags, shared_flags
from aurora_spark.cli.flags.flag import Flag, as_flag
from aurora_spark.engines import side_files
from aurora_spark.run import scoring
from aurora_spark.run.findings import log_warnings
from aurora_spark.run.packing import pack
from aurora_spark.wording import as_lines

METHODS = shared_flags.METHOD._replace(
    help=f"A method to score. Repeatable. Default: {', '.join(scoring.DEFAULT_METHODS)}.", repeatable=True
)
FLAGS = {
    "input": [shared_flags.CONFIG, *shared_flags.INPUT],
    "other tables, and time": input_flags.WAREHOUSE,
    "earlier period": input_flags.BEFORE,
    "columns": shared_flags.COLUMNS,
    "truth": [
        Flag("--truth-input", "PATH", "The other period. By default the same input."),
        Flag("--truth-table", "NAME", "A catalog table, in place of --truth-input."),
        Flag("--truth-where", "SQL", "A row filter for the other period."),
        Flag("--summary-json", "FILE", "Also write the scores as JSON."),
    ],
    "model": [METHODS, *shared_flags.MODEL],
    "engine": engine_choice.FLAGS,
}


def format_scores(scores: pd.DataFrame) -> str:
    """A small table for each arm and metric."""
    lines = []
    for (arm, metric), rows in scores.groupby(["arm", "metric"], dropna=False, sort=False):
        title = metric if pd.isna(arm) else f"{metric}, {arm} against control"
        lines += [
            "",
            f"{title} ({rows['units'].iloc[0]:,} units)",
            f"  {'method':<18}{'MSE':>11}   change in MSE",
        ]
        for row in rows.itertuples():
            change = f"{row.percent_change:+7.1f}% ± {row.std_error:.1f}%"
            lines.append(f"  {row.method:<18}{row.mse:>11.4g}   {'baseline' if row.method == 'aggregate' else change}")
    return as_lines(lines)


def run(args: Namespace) -> None:
    settings = shared_flags.settings_from(args, method=None)
    inputs = input_flags.Locations.of(args, settings)
    estimators = scoring.choose_all(settings, args.method or scoring.DEFAULT_METHODS)
    other = input_flags.other_period(args, "truth", inputs.events)
    reference = scoring.truth_settings(settings, args.truth_where)
    truth = replace(inputs, settings=reference, events=other, before=None, attributes=None)

    def compare(choice: Choice) -> None:
        opened = inputs.open(choice.engine), truth.open(choice.engine)
        periods = pack(opened[0], as_flag), pack(opened[1], as_flag)
        args.summary["controls"] = periods[0].controls
        args.summary["warnings"] = [warning for one in periods for warning in log_warnings(one)]
        scores = scoring.compare_periods(*periods, estimators)
        print(f"{choice}\n{format_scores(scores)}")
        print("\nThe truth's own noise is part of every MSE, so the real changes are larger than those shown.")
        args.summary["scores"] = side_files.records(scores)

    run_on_engine(args, compare)
