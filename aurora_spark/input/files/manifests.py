"""Reads the lists in which some writers name the files that they have finished. Other files there are left over."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple
from urllib.parse import unquote

from aurora_spark.engines.interface import Files
from aurora_spark.errors import DataError
from aurora_spark.input.files.file_system import Entry, has_entry, has_scheme, on_disk
from aurora_spark.input.files.table_formats import Folders, ancestors
from aurora_spark.wording import first_line

STREAM_LOG = "_spark_metadata"
_MANIFEST_NAME = re.compile(r"(?i).*manifest(\.(json|csv|txt))?")
# Enough of a file to see whether it lists files, even after a long schema.
_HEAD_BYTES = 1 << 16


class Manifest(NamedTuple):
    """Of the files under `folder` whose names it `covers`, only those in `names` are finished and current."""

    folder: str
    names: set[str]
    covers: Callable[[str], bool] = lambda name: True


def _names(urls: Iterable[str]) -> set[str]:
    return {spelling for url in urls for spelling in (url.rpartition("/")[2], unquote(url.rpartition("/")[2]))}


def _text(files: Files, entry: Entry) -> str:
    return files.stored_head(entry.path, entry.size).decode("utf-8-sig", "replace")


def is_export_manifest(files: Files, entry: Entry) -> bool:
    """Says whether a file is the list that Redshift or Athena writes beside an export."""
    if not _MANIFEST_NAME.fullmatch(entry.name):
        return False
    head = files.stored_head(entry.path, _HEAD_BYTES).decode("utf-8-sig", "replace").lstrip()
    return has_scheme(head) or (head.startswith("{") and '"entries"' in head)


def _of_export(files: Files, entry: Entry) -> set[str]:
    text = _text(files, entry).strip()
    return _names(text.splitlines() if has_scheme(text) else (one["url"] for one in json.loads(text)["entries"]))


def _of_stream(files: Files, folder: str) -> set[str]:
    """Returns what Spark's streaming sink has committed. A compacted batch of its log repeats all earlier ones."""
    names: set[str] = set()
    log = (one for one in files.entries(f"{folder}/{STREAM_LOG}") if re.fullmatch(r"\d+(\.compact)?", one.name))
    for batch in sorted(log, key=lambda one: int(one.name.partition(".")[0]), reverse=True):
        names |= _names(json.loads(line)["path"] for line in _text(files, batch).splitlines()[1:])
        if batch.name.endswith(".compact"):
            break
    return names


def _is_of_transaction(path: str) -> bool:
    """Says whether a file is named as Databricks names those that it commits."""
    return "-tid-" in path.rpartition("/")[2]


def _of_databricks(files: Files, folder: str) -> set[str]:
    """Returns what the `_committed_` files in a folder have added, and not removed since."""
    commits = [json.loads(_text(files, one)) for one in files.entries(folder) if one.name.startswith("_committed_")]
    added, removed = ({name for commit in commits for name in commit.get(key, ())} for key in ("added", "removed"))
    return added - removed


def _found(folders: Folders, paths: list[str], exports: Iterable[Entry]) -> Iterator[Manifest]:
    listed: dict[str, set[str]] = {}
    for entry in exports:
        listed.setdefault(entry.path.rpartition("/")[0], set()).update(_of_export(folders.files, entry))
    yield from (Manifest(folder, names) for folder, names in listed.items())
    for folder in dict.fromkeys(folder for path in paths for folder in ancestors(path)):
        if folders.has(folder, STREAM_LOG):
            yield Manifest(folder, _of_stream(folders.files, folder), lambda name: name.startswith("part-"))
    for folder in dict.fromkeys(path.rpartition("/")[0] for path in paths if _is_of_transaction(path)):
        if has_entry(folders.files, folder, r"_(committed|started)_.*"):
            yield Manifest(folder, _of_databricks(folders.files, folder), _is_of_transaction)


def left_over(folders: Folders, entries: list[Entry], exports: list[Entry]) -> list[Entry]:
    """Returns the files that the nearest manifest above each does not list. `exports` are manifests of that kind."""
    try:
        manifests = {one.folder: one for one in _found(folders, [one.path for one in entries], exports)}
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        place = on_disk(entries[0].path.rpartition("/")[0])
        raise DataError(
            f"A manifest of the files in {place} is damaged ({first_line(error)}). Export them again."
        ) from None

    def is_left_over(entry: Entry) -> bool:
        nearest = next((manifests[folder] for folder in ancestors(entry.path) if folder in manifests), None)
        return nearest is not None and nearest.covers(entry.name) and entry.name not in nearest.names

    return [*filter(is_left_over, entries)] if manifests else []


def lacking(files: Files, entries: list[Entry], exports: list[Entry]) -> set[str]:
    """Returns the names that the manifests of exports list, and that no file has."""
    present = {entry.name for entry in entries}
    listed = set().union(*(_of_export(files, entry) for entry in exports))
    folders = {entry.path.rpartition("/")[0] for entry in exports}
    # An export may hold empty files, which are not among the entries.
    present |= {entry.name for folder in folders for entry in files.entries(folder)}
    return {name for name in listed if name not in present and unquote(name) not in present}
