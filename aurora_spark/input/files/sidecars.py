"""Knows the files that exports, and our own runs, leave beside the data."""

from __future__ import annotations

import re

from aurora_spark.engines.interface import Files
from aurora_spark.input.files.file_system import Entry

# Enough of a file to tell it by.
HEAD_BYTES = 256
_BY_NAME = re.compile(
    r"(?i).*\.(metadata|crc|md5|sha1|sha256|sha512|html?|md|pdf|png)|.*_\$folder\$"
    r"|(readme|licen[cs]e)(\.txt)?|(md5|sha256)sums|thumbs\.db|desktop\.ini"
)
_OURS = re.compile(
    rb'\{\r?\n  "(status": "(succeeded|checked|failed)|engine": "(local|spark))",'
    rb'|<!DOCTYPE html>\s*<html lang="en"><head><meta charset="utf-8"'
)


def is_report_or_summary(head: bytes) -> bool:
    """Says whether a file starts as those of `--report` and `--summary-json` do."""
    return _OURS.match(head) is not None


def is_sidecar(files: Files, entry: Entry) -> bool:
    """Says whether a file in an input's folder is known to hold no data. `manifests` knows one more kind."""
    if _BY_NAME.fullmatch(entry.name):
        return True
    return entry.name.lower().endswith(".json") and is_report_or_summary(files.stored_head(entry.path, HEAD_BYTES))
