"""Keeps the report and the summary from replacing a command's input, its tables, or each other."""

from __future__ import annotations

import os
from argparse import Namespace
from collections.abc import Iterator, Mapping
from fnmatch import fnmatchcase

from aurora_spark.cli.flags.flag import as_flag
from aurora_spark.engines import side_files
from aurora_spark.engines.local.files import LocalFiles, glob_alternatives
from aurora_spark.errors import SettingsError
from aurora_spark.input.files import sidecars
from aurora_spark.input.files.file_system import on_disk, walk
from aurora_spark.input.files.table_formats import DELTA_LOG
from aurora_spark.tables.schema import TABLES

# The flags that name something to be read.
INPUTS = ("input", "before_input", "truth_input", "assignments", "attributes", "experiments", "config")


def read_paths(args: Namespace) -> list[tuple[str, str]]:
    """Returns each path that a command reads, after its flag."""
    paths = [(as_flag(name), path) for name in INPUTS if (path := getattr(args, name, None))]
    events = getattr(args, "events", None) or ()
    # A flag that is not NAME=PATH is refused later, and until then may be a path.
    places = events.values() if isinstance(events, Mapping) else (text.split("=", 1)[-1].strip() for text in events)
    return paths + [("--events", path) for path in places if path]


def _real(path: str) -> str:
    """Returns the one spelling of a path: on this machine, with its links resolved."""
    local = side_files.local_path(path)
    return path.rstrip("/") if local is None else os.path.realpath(local)


def _is_within(target: str, place: str) -> bool:
    return f"{target}/".startswith(f"{place.rstrip('/')}/")


def overlap(path: str, other: str) -> bool:
    """Says whether either of two paths is the other, or lies within it."""
    return _is_within(_real(path), _real(other)) or _is_within(_real(other), _real(path))


def _local_places(given: str) -> Iterator[str]:
    """Yields what a path or a glob names, and then each file under that, since a file may be a link."""
    files = LocalFiles()
    path = files.qualify(given)
    roots = [path] if files.exists(path) else files.glob(path)
    yield from map(on_disk, roots)
    yield from (on_disk(entry.path) for root in roots for entry in walk(files, root))


def _is_part_of(target: str, given: str) -> bool:
    """Says whether a `_real` path is among the files that an input's path or glob names."""
    if side_files.local_path(given) is not None:
        return any(_is_within(target, os.path.realpath(place)) for place in _local_places(given))
    patterns = (one + ending for one in glob_alternatives(_real(given)) for ending in ("", "/*"))
    return _is_within(target, _real(given)) or any(fnmatchcase(target, pattern) for pattern in patterns)


def holds_other_data(path: str) -> bool:
    """Says whether there is a file at the path that is neither a report nor a summary."""
    head = side_files.read_head(path, sidecars.HEAD_BYTES)
    return bool(head) and not sidecars.is_report_or_summary(head)


def _harmed(flag: str, path: str, args: Namespace) -> str | None:
    """Returns what a file at the path would replace or damage, or None."""
    target, output = _real(path), getattr(args, "output", None)
    if DELTA_LOG in target.split("/"):
        return "a Delta table's log"
    if output and (
        _is_within(_real(output), target) or any(_is_within(target, _real(f"{output}/{table}")) for table in TABLES)
    ):
        return "the tables of --output"
    if (cells := getattr(args, "cells", None)) and overlap(path, cells):
        return "the table of --cells"
    if flag == "--report" and (summary := getattr(args, "summary_json", None)) and _real(summary) == target:
        return "the file of --summary-json"
    if not holds_other_data(path):
        return None
    return next((f"what {reader} reads" for reader, given in read_paths(args) if _is_part_of(target, given)), None)


def require_harmless(flag: str, path: str | None, args: Namespace) -> None:
    """Raises a SettingsError if writing the file that `flag` names would harm another of the command's."""
    if path is not None and (harmed := _harmed(flag, path, args)):
        raise SettingsError(f"{flag} {path!r} would overwrite {harmed}. Name another file.")
