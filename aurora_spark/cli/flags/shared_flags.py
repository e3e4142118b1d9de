"""Flags that several subcommands share, and their conversion to settings."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from aurora_spark.cli.flags.flag import Flag, as_flag, of_section, of_setting
from aurora_spark.errors import SettingsError
from aurora_spark.input.delimited.dialect import TextOptions
from aurora_spark.input.files.location import Location
from aurora_spark.methods.registry import METHODS
from aurora_spark.settings import ABOUT, Settings

FORMATS = ("delta", "parquet", "orc", "csv", "tsv", "json", "jsonl", "xlsx")

CONFIG = Flag("--config", "FILE", "These settings in TOML. Flags win.")
INPUT = [
    Flag("--input", "PATH", "Delta, Parquet, ORC, CSV/TSV, .xlsx or JSON: a file, a folder or a glob."),
    Flag("--input-table", "NAME", "A catalog table, in place of --input."),
    Flag("--format", None, "Overrides detection.", choices=FORMATS),
    Flag("--input-version", "N", "Read this version of a Delta input. By default the latest.", int),
    Flag("--encoding", "NAME", "Of CSV files that are not UTF-8 or UTF-16, such as cp1252 for Excel on Windows."),
    Flag("--delimiter", "CHAR", "Of CSV files; 'tab' for tabs. By default detected."),
    Flag("--multiline", None, "Quoted CSV values hold line breaks, so read each file whole."),
    Flag("--sheet", "NAME", "Of a workbook. By default the one that has the columns."),
    *of_section("input"),
]
COLUMNS = of_section("columns")
METHOD = of_setting("method")._replace(help=f"{of_setting('method').help} The names: {', '.join(METHODS)}.")
# The rest of the model's flags, since commands differ in how many methods they take.
MODEL = [flag for flag in of_section("model") if flag.dest != METHOD.dest]
TABLES = [
    Flag("--output", "DIR", "The folder of the tables effects, models and diagnostics."),
    Flag("--output-schema", "NAME", "A catalog schema, in place of --output."),
]


def exactly_one(args: Namespace, first: str, second: str) -> None:
    """Raises a SettingsError unless just one of two flags was given."""
    if bool(getattr(args, first)) == bool(getattr(args, second)):
        raise SettingsError(f"Give exactly one of {as_flag(first)} and {as_flag(second)}.")


def settings_from(args: Namespace, **overrides: Any) -> Settings:
    """The checked settings among the parsed flags."""
    return Settings.of(**{keyword: getattr(args, keyword, None) for keyword in ABOUT} | overrides)


def location_from(args: Namespace) -> Location:
    """The input that the flags name."""
    exactly_one(args, "input", "input_table")
    delimiter = "\t" if args.delimiter in ("tab", "\\t") else args.delimiter
    text = TextOptions(args.encoding, delimiter, bool(args.multiline), args.sheet)
    kind = "json" if args.format == "jsonl" else args.format
    return Location(args.input or None, args.input_table or None, kind, args.input_version, text)
