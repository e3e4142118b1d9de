"""Flags that several subcommands share, and their conversion to settings."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from aurora_spark import setting_values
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
    Flag(
        "--events",
        "NAME=PATH",
        "One of several tables of events, in place of --input. Formulas name its columns as NAME.column, and count its "
        "rows as count(NAME.*). Repeatable.",
        repeatable=True,
    ),
    Flag("--events-table", "NAME=TABLE", "The same, from a catalog. Repeatable.", repeatable=True),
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


def events_from(args: Namespace) -> Location | dict[str, Location]:
    """Returns the input that the flags name, or the several tables of events by their names."""
    delimiter = "\t" if args.delimiter in ("tab", "\\t") else args.delimiter
    text = TextOptions(args.encoding, delimiter, bool(args.multiline), args.sheet)
    kind = "json" if args.format == "jsonl" else args.format
    if not (args.events or args.events_table):
        exactly_one(args, "input", "input_table")
        return Location(args.input or None, args.input_table or None, kind, args.input_version, text)
    if given := [name for name in ("input", "input_table", "input_version") if getattr(args, name) is not None]:
        raise SettingsError(f"{as_flag(given[0])} is for a single input. Drop it, or the tables of --events.")
    paths, tables = (named_places(args, name) for name in ("events", "events_table"))
    if twice := sorted(paths.keys() & tables.keys()):
        raise SettingsError(f"--events and --events-table both name {twice[0]!r}. Give each name once.")
    found = {name: Location(path, None, kind, None, text) for name, path in paths.items()}
    return found | {name: Location(None, table) for name, table in tables.items()}


def named_places(args: Namespace, keyword: str) -> dict[str, str]:
    """Returns the paths or the tables that a flag gives as NAME=PLACE."""
    found = setting_values.pairs(
        keyword, getattr(args, keyword, None) or {}, "NAME=PATH" if keyword == "events" else "NAME=TABLE"
    )
    if empty := [name for name, place in found.items() if not place]:
        raise SettingsError(f"{as_flag(keyword)} gives no place for {empty[0]!r}.")
    return found
