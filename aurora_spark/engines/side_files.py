"""Files that are read or written beside the tables. A path with a scheme, such as `s3a://`, goes through Spark."""

from __future__ import annotations

import json
import logging
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from aurora_spark.engines.spark.configuration import under_spark_submit
from aurora_spark.errors import SettingsError, SetupError
from aurora_spark.input.files.file_system import has_scheme
from aurora_spark.tables import write_access

log = logging.getLogger("aurora_spark")


def local_path(path: str | os.PathLike[str]) -> Path | None:
    """The file on this machine, unless the path is on another file system."""
    text = os.fspath(path)
    if not has_scheme(text):
        return Path(text)
    return Path("/", text.removeprefix("file:").lstrip("/")) if text.startswith("file:") else None


def _is_device(path: Path) -> bool:
    """Says whether the path is a pipe or a device, such as /dev/stdout, which is written to and never replaced."""
    # Where standard output is sent to a log, /dev/stdout leads to that file.
    is_stream = re.fullmatch(r"/dev/std(out|err)|/(dev|proc/\w+)/fd/\d+", os.fspath(path)) is not None
    return is_stream or (os.path.exists(path) and not (path.is_file() or path.is_dir()))


def _local_fault(path: Path) -> str | None:
    if _is_device(path):
        return None
    real = Path(os.path.realpath(path))
    return "it is a folder" if os.path.isdir(real) else write_access.fault(real)


def check_writable(name: str, path: str | os.PathLike[str] | None) -> None:
    """Fail now, and not after the run, if the file cannot be written. `name` is what the caller knows it as."""
    if path is None:
        return
    if (local := local_path(path)) is None:
        from aurora_spark.engines.spark import small_files

        fault = None if small_files.is_writable(os.fspath(path)) else "a folder or a file is in its way"
    else:
        fault = _local_fault(local)
        # A JVM that cannot work is reported when Spark starts, by when the summary can say so.
        with suppress(SetupError):
            _warn_if_left_behind(name, path)
    if fault:
        raise SettingsError(
            f"{name} {os.fspath(path)!r} cannot be written ({fault}). Name a file in a folder that you can write to."
        )


def _warn_if_left_behind(name: str, path: str | os.PathLike[str]) -> None:
    if under_spark_submit() and not os.path.isabs(path) and not has_scheme(os.fspath(path)):
        from aurora_spark.engines.spark.session import driver_is_on_the_cluster

        if driver_is_on_the_cluster():
            remedy = "To keep it, give a path such as hdfs:///folder/file."
            log.warning("%s %r is in the driver's container, and goes with it. %s", name, os.fspath(path), remedy)


def read_bytes(path: str) -> bytes:
    """Raises an OSError if there is no such file."""
    if (local := local_path(path)) is not None:
        return local.read_bytes()
    from aurora_spark.engines.spark import small_files

    return small_files.read_bytes(path)


def read_head(path: str, size: int) -> bytes:
    """Returns the first bytes of a file, or none if the path is not that of a file."""
    if (local := local_path(path)) is None:
        from aurora_spark.engines.spark import small_files

        return small_files.read_head(path, size)
    if not os.path.isfile(local):
        return b""
    with local.open("rb") as file:
        return file.read(size)


def remove(path: str) -> None:
    """Removes the file, if there is one. A link to it stays."""
    if (local := local_path(path)) is None:
        from aurora_spark.engines.spark import small_files

        small_files.remove(path)
    elif local.is_file() and not _is_device(local):
        local.resolve().unlink(missing_ok=True)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Replace the file so that no reader sees half of it."""
    if (target := local_path(path)) is None:
        from aurora_spark.engines.spark import small_files

        small_files.write_bytes(os.fspath(path), text.encode())
        return
    if _is_device(target):
        with target.open("a", encoding="utf-8") as device:
            device.write(text)
        return
    target = target.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(write_access.draft_name())
    try:
        draft.write_text(text, encoding="utf-8")
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def records(frame: pd.DataFrame) -> list[dict[Any, Any]]:
    """The rows, with None for a null, since JSON has no NaN."""
    return frame.astype(object).where(frame.notna(), None).to_dict("records")


def write_json(path: str | None, content: Mapping[str, Any]) -> None:
    if path is not None:
        write_text(path, json.dumps(content, indent=2, default=str) + "\n")
