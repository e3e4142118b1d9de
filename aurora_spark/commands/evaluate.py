"""Score methods on your own data: estimate from one period, and take another's aggregate as the truth."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from dataclasses import replace

import pandas as pd

from aurora_spark import evaluation
from aurora_spark.commands import flags, outputs
from aurora_spark.errors import SettingsError
from aurora_spark.spark.sources import Location, open_source


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("--config", metavar="FILE", help="these settings in TOML; flags win")
    flags.add_input(parser)
    add = parser.add_argument_group("truth").add_argument
    add("--truth-input", "--truth", metavar="PATH", help="the other period (default: the same input)")
    add("--truth-table", metavar="NAME", help="a catalog table, in place of --truth-input")
    add("--truth-where", metavar="SQL", help="row filter for the other period")
    add("--summary-json", metavar="FILE", help="also write the scores as JSON")
    flags.add_model(parser, action="append", help=f"repeatable (default: {', '.join(evaluation.DEFAULT_METHODS)})")
    flags.add_spark(parser)


def format_scores(scores: pd.DataFrame) -> str:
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
    settings, location = flags.settings_from(args, method=None), flags.location_from(args)
    estimators = evaluation.choose_all(settings, args.method or evaluation.DEFAULT_METHODS)
    outputs.check_writable("--summary-json", args.summary_json)
    if args.truth_input or args.truth_table:
        flags.exactly_one(args, "truth_input", "truth_table")
        other = Location(args.truth_input, args.truth_table, text=location.text)
    else:
        other = location
    same_data = replace(other, format=None, version=None) == replace(location, format=None, version=None)
    if same_data and not (args.where and args.truth_where and args.where != args.truth_where):
        raise SettingsError(
            "The truth must come from other rows. Give --truth-input, or split one input with --where and "
            "--truth-where."
        )

    spark, reference = flags.session_from(args), evaluation.truth_settings(settings, args.truth_where)
    source, truth = open_source(spark, location, settings), open_source(spark, other, reference)
    scores = evaluation.compare_periods(source.analyse(settings), truth.analyse(reference), estimators)
    print(format_scores(scores))
    print("\nThe truth's own noise is part of every MSE, so the real changes are larger than those shown.")
    outputs.write_json(args.summary_json, {"scores": outputs.records(scores)})
