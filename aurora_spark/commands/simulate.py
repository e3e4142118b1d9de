"""Write long-tailed ad traffic with known effects."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from dataclasses import fields

from aurora_spark.commands import flags
from aurora_spark.errors import OutputError
from aurora_spark.simulate.ads import EFFECT_SHAPES, AdTraffic
from aurora_spark.simulate.users import UserTraffic
from aurora_spark.spark.files import Files
from aurora_spark.spark.simulate import simulate


def add_traffic(parser: ArgumentParser, units: int) -> None:
    add = parser.add_argument_group("traffic").add_argument
    add("--units", type=int, default=units, metavar="N", help="advertisers (default: %(default)s)")
    add("--buckets", type=int, default=4, metavar="K", help="default: %(default)s")
    add("--effects", choices=EFFECT_SHAPES, default="dense", help="how true effects vary; none gives A/A data")
    add("--large", action="store_true", help="large advertisers only, with no long tail")
    add("--seed", type=int, default=0, metavar="N", help="default: %(default)s")


def traffic_from(args: Namespace) -> AdTraffic:
    kind = AdTraffic if getattr(args, "users", None) is None else UserTraffic
    return kind(**{one.name: getattr(args, one.name) for one in fields(kind) if one.name in args})


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--output", required=True, metavar="PATH", help="where the rows go; it must not exist yet")
    add("--truth", metavar="PATH", help="where the true effects go, if they are wanted")
    add("--format", choices=("delta", "parquet", "orc", "csv", "json"), default="delta", help="default: delta")
    add("--experiments", type=int, default=1, metavar="N", help="split advertisers by an experiment_id column")
    add("--users", type=int, metavar="N", help="the traffic comes from N users, so that advertisers share noise")
    add("--treated-share", type=float, default=0.5, metavar="P", help="of the traffic (default: %(default)s)")
    add("--click-rate", type=float, default=0.03, metavar="P", help="the median advertiser's (default: %(default)s)")
    add_traffic(parser, units=100_000)
    flags.add_spark(parser)


def run(args: Namespace) -> None:
    traffic, spark = traffic_from(args), flags.session_from(args)
    files = Files(spark)
    paths = [files.qualify(path) for path in (args.output, args.truth) if path]
    for path in paths:
        if files.exists(path) or paths.count(path) > 1:
            raise OutputError(f"{path} is already taken. Remove it, or choose another path.")
    for frame, path in zip(simulate(spark, traffic), paths, strict=False):
        frame.write.format(args.format).option("header", "true").save(path)
        print(f"Wrote {path.removeprefix('file:')}")
