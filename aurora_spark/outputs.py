"""Local files that are written beside the tables."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from aurora_spark.errors import SettingsError


def check_writable(name: str, path: str | os.PathLike[str] | None) -> None:
    """Fail now, and not after the run, if the file cannot be written. `name` is what the caller knows it as."""
    if path is None:
        return
    nearest = next(place for place in Path(path).absolute().parents if place.exists())
    if Path(path).is_dir() or not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise SettingsError(
            f"{name} {os.fspath(path)!r} cannot be written. Name a file in a folder that you can write to."
        )


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Replace the file in one step, so that no reader sees half of it."""
    target = Path(path)
    if target.exists() and not target.is_file():
        target.write_text(text, encoding="utf-8")
        return
    target = target.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name}.{os.getpid()}")
    draft.write_text(text, encoding="utf-8")
    draft.replace(target)


def records(frame: pd.DataFrame) -> list[dict[Any, Any]]:
    """The rows, with None for a null, since JSON has no NaN."""
    return frame.astype(object).where(frame.notna(), None).to_dict("records")


def write_json(path: str | None, content: Mapping[str, Any]) -> None:
    if path is not None:
        write_text(path, json.dumps(content, indent=2, default=str) + "\n")
