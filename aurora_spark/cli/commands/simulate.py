"""Write long-tailed ad traffic with known effects, or a whole warehouse."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import fields
from typing import Any

from aurora_spark.cli import engine_choice
from aurora_spark.cli.engine_choice import Choice, run_on_engine
from aurora_spark.cli.flags.flag import Flag
from aurora_spark.errors import OutputError, SettingsError
from aurora_spark.simulate.ads import EFFECT_SHAPES, AdTraffic
from aurora_spark.simulate.users import UserTraffic
from aurora_spark.simulate.warehouse import TABLES, TRUTH, Warehouse

UNITS = Flag("--units", "N", "Advertisers.", int, default=AdTraffic.units)
# With UNITS, those that `demo` takes too.
TRAFFIC = [
    Flag("--buckets", "K", "In each arm.", int, default=AdTraffic.buckets),
    Flag(
        "--effects",
        None,
        "How true effects vary; none gives A/A data.",
        choices=EFFECT_SHAPES,
        default=AdTraffic.effects,
    ),
    Flag("--large", None, "Large advertisers only, with no long tail."),
    Flag("--seed", "N", "Seeds the draw.", int, default=AdTraffic.seed),
]
FLAGS = {
    "output": [
        Flag("--output", "PATH", "Where the rows go. It must not exist yet.", required=True),
        Flag("--truth", "PATH", "Where the true effects go, if they are wanted."),
        Flag(
            "--warehouse",
            None,
            f"Write the tables events, assignments and advertisers into the folder of --output, and the same events "
            f"as impressions, clicks and conversions. By default it has "
            f"{Warehouse.units:,} advertisers, {Warehouse.users:,} users and {Warehouse.experiments} overlapping "
            "experiments, of which one ramps.",
        ),
        Flag("--format", None, "Of every table.", choices=("delta", "parquet", "orc", "csv", "json"), default="delta"),
    ],
    "traffic": [
        Flag("--units", "N", f"Advertisers. Default: {AdTraffic.units}.", int),
        *TRAFFIC,
        Flag("--experiments", "N", "Split advertisers by an experiment_id column. In a warehouse, all overlap.", int),
        Flag("--users", "N", "The traffic comes from N users, so that advertisers share noise.", int),
        Flag("--treated-share", "P", "Of the traffic.", float, default=AdTraffic.treated_share),
        Flag("--click-rate", "P", "That of the median advertiser.", float, default=AdTraffic.click_rate),
    ],
    "engine": engine_choice.FLAGS,
}


def traffic_from(args: Namespace) -> AdTraffic:
    """The traffic that the flags describe."""
    kind = AdTraffic if getattr(args, "users", None) is None else UserTraffic
    given = {one.name: getattr(args, one.name, None) for one in fields(kind)}
    chosen: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    return kind(**chosen)


def _warehouse_from(args: Namespace) -> Warehouse:
    own = [one.name for one in fields(Warehouse)]
    for flag in FLAGS["traffic"]:
        if flag.dest not in own and getattr(args, flag.dest) != flag.default:
            raise SettingsError(f"{flag.name} does not apply to --warehouse. Drop one of them.")
    return Warehouse(**{name: getattr(args, name) for name in own if getattr(args, name) is not None})


def run(args: Namespace) -> None:
    traffic = _warehouse_from(args) if args.warehouse else traffic_from(args)
    places = [f"{args.output.rstrip('/')}/{name}" for name in TABLES[:TRUTH]] if args.warehouse else [args.output]

    def save(choice: Choice) -> None:
        files = choice.engine.files()
        paths = [files.qualify(path) for path in (*places, args.truth) if path]
        for path in paths:
            if files.exists(path) or paths.count(path) > 1:
                raise OutputError(f"{path} is already taken. Remove it, or choose another path.")
        choice.engine.save_traffic(traffic, paths, args.format)
        print(choice, *(f"Wrote {path.removeprefix('file:')}" for path in paths), sep="\n")

    run_on_engine(args, save)
