"""Score methods on your own data: estimate from one period, and take another's aggregate as the truth."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace

import pandas as pd

from aurora_spark import outputs
from aurora_spark.commands import engine_choice, shared_flags
from aurora_spark.commands.engine_choice import Choice, run_on_engine
from aurora_spark.commands.flag import Flag
from aurora_spark.engine import scoring
from aurora_spark.engine.analysis import Analysis
from aurora_spark.errors import SettingsError
from aurora_spark.read.location import Location

METHODS = shared_flags.METHOD._replace(
    help=f"A method to score. Repeatable. Default: {', '.join(scoring.DEFAULT_METHODS)}.", repeatable=True
)
FLAGS = {
    "input": [shared_flags.CONFIG, *shared_flags.INPUT],
    "columns": shared_flags.COLUMNS,
    "truth": [
        Flag("--truth-input", "PATH", "The other period. By default the same input.", alias="--truth"),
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
    return "\n".join(lines)


def run(args: Namespace) -> None:
    settings, location = shared_flags.settings_from(args, method=None), shared_flags.location_from(args)
    estimators = scoring.choose_all(settings, args.method or scoring.DEFAULT_METHODS)
    outputs.check_writable("--summary-json", args.summary_json)
    if args.truth_input or args.truth_table:
        shared_flags.exactly_one(args, "truth_input", "truth_table")
        other = Location(args.truth_input, args.truth_table, text=location.text)
    else:
        other = location
    same_data = replace(other, format=None, version=None) == replace(location, format=None, version=None)
    if same_data and not (args.where and args.truth_where and args.where != args.truth_where):
        raise SettingsError(
            "The truth must come from other rows. Give --truth-input, or split one input with --where and "
            "--truth-where."
        )

    reference = scoring.truth_settings(settings, args.truth_where)

    def compare(choice: Choice) -> None:
        source, truth = choice.engine.open(location, settings), choice.engine.open(other, reference)
        scores = scoring.compare_periods(Analysis(source, settings), Analysis(truth, reference), estimators)
        print(f"{choice}\n{format_scores(scores)}")
        print("\nThe truth's own noise is part of every MSE, so the real changes are larger than those shown.")
        outputs.write_json(args.summary_json, choice.summary() | {"scores": outputs.records(scores)})

    run_on_engine(args, compare)
