"""Columns that folders named `name=value` give to the files in them."""

from __future__ import annotations

import re
from collections.abc import Iterable
from urllib.parse import unquote

# As a number, each of these would lose a zero, a sign or a letter.
_ALTERED = re.compile(r"[+-]?(0\d+|\d*\.\d*|[\d.]+[eE][+-]?\d+|[\d.]+[dDfF])|\+\d+")


def folder_values(path: str) -> dict[str, str]:
    """The names and values in the folders of a file's path."""
    pairs = (part.partition("=") for part in path.split("/")[:-1] if "=" in part)
    return {unquote(name): unquote(value) for name, _, value in pairs}


def stay_text(paths: Iterable[str]) -> bool:
    """Whether all folder columns must stay text, because one like `id=007` would not survive as a number."""
    return any(_ALTERED.fullmatch(value) for path in paths for value in folder_values(path).values())
