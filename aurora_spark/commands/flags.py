"""Flags that several subcommands share, and their conversion to settings.

Every flag defaults to None, so that a config file can fill in what the command line leaves out.
"""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from dataclasses import fields
from typing import TYPE_CHECKING, Any

from aurora_spark.errors import SettingsError
from aurora_spark.methods.registry import METHODS
from aurora_spark.read.dialect import TextOptions
from aurora_spark.settings import Settings

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from aurora_spark.spark.sources import Location

FORMATS = ("delta", "parquet", "orc", "csv", "tsv", "json", "jsonl")
SWITCH: dict[str, Any] = {"action": "store_const", "const": True}
METHOD_HELP = f"{', '.join(METHODS)}; or module:name of a scikit-learn regressor"


def add_input(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("input").add_argument
    add("--input", metavar="PATH", help="Delta, Parquet, ORC, CSV/TSV or JSON Lines: a file, folder or glob")
    add("--input-table", metavar="NAME", help="a catalog table, in place of --input")
    add("--format", choices=FORMATS, help="overrides detection")
    add("--input-version", type=int, metavar="N", help="read this version of a Delta input (default: latest)")
    add("--where", metavar="SQL", help="row filter, such as a date range")
    add("--encoding", metavar="NAME", help="of CSV files, such as cp1251 (default: detected)")
    add("--delimiter", metavar="CHAR", help="of CSV files; 'tab' for tabs (default: detected)")
    add("--decimal", metavar="MARK", help="'.' or ',' for numbers held as text (default: detected)")
    add("--multiline", **SWITCH, help="quoted CSV values hold line breaks, so read each file in one task")

    add = parser.add_argument_group("columns").add_argument
    add("--unit", action="append", metavar="COL", help="unit key; repeatable (default: advertiser_id)")
    add("--bucket", metavar="COL", help="default: bucket")
    add("--arm", metavar="COL", help="default: arm")
    add("--control", metavar="VALUE", help="the control arm (default: control, or 0)")
    add(
        "--metric",
        dest="metrics",
        action="append",
        metavar="NAME=NUM/DEN",
        help="repeatable (default: cpc, ctr)",
    )
    add("--value", metavar="COL", help="ready-made replicates, one row per unit and bucket, with no arms")
    add("--by", action="append", metavar="COL", help="fit apart for each value; repeatable")
    add("--covariate", dest="covariates", action="append", metavar="COL", help="describes a unit; repeatable")
    add("--categorical", action="append", metavar="COL", help="a covariate whose numbers are categories")


def add_model(parser: ArgumentParser, **method: Any) -> None:
    add = parser.add_argument_group("model").add_argument
    add("--method", metavar="NAME", **method)
    add("--option", dest="options", action="append", metavar="NAME=VALUE", help="a method's own setting")
    add(
        "--target",
        metavar="NAME",
        help="mean (default), variance, second-moment, positive, or module:function",
    )
    add("--level", type=float, metavar="P", help="interval level (default: 0.95)")
    add("--share", dest="shares", action="append", metavar="ARM=SHARE", help="planned split (default: even)")
    add("--exposure", metavar="COL", help="the count that the sample-ratio check reads (default: impressions)")
    add("--seed", type=int, metavar="N", help="seeds samples and tie-breaks (default: 0)")
    add("--partitions", type=int, metavar="N", help="partitions of the one shuffle (default: Spark's choice)")


def add_tables(parser: ArgumentParser) -> Any:
    group = parser.add_argument_group("output")
    group.add_argument("--output", metavar="DIR", help="folder of the tables effects, models and diagnostics")
    group.add_argument("--output-schema", metavar="NAME", help="a catalog schema, in place of --output")
    return group


def add_spark(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("Spark").add_argument
    add("--delta-jars", metavar="DIR", help="a folder of Delta's jars, in place of downloading them")
    add("--verbose", **SWITCH, help="show Spark's log, and tracebacks")


def exactly_one(args: Namespace, first: str, second: str) -> None:
    if bool(getattr(args, first)) == bool(getattr(args, second)):
        raise SettingsError(f"Give exactly one of --{first} and --{second.replace('_', '-')}.")


def settings_from(args: Namespace, **overrides: Any) -> Settings:
    return Settings.of(**{one.name: getattr(args, one.name, None) for one in fields(Settings)} | overrides)


def location_from(args: Namespace) -> Location:
    from aurora_spark.spark.sources import Location

    exactly_one(args, "input", "input_table")
    delimiter = "\t" if args.delimiter in ("tab", "\\t") else args.delimiter
    text = TextOptions(args.encoding, delimiter, bool(args.multiline))
    kind = "json" if args.format == "jsonl" else args.format
    return Location(args.input or None, args.input_table or None, kind, args.input_version, text)


def session_from(args: Namespace) -> SparkSession:
    from aurora_spark.spark.session import start_session

    catalog = any(getattr(args, name, None) for name in ("input_table", "truth_table", "output_schema"))
    return start_session(args.delta_jars, catalog=catalog, verbose=bool(args.verbose))
