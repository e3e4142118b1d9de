"""Where the input is, and in which format."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

from aurora_spark.errors import DataError, SettingsError
from aurora_spark.read.dialect import TextOptions
from aurora_spark.read.files import Files

DELIMITED = ("csv", "tsv")
# Enough to pass a byte-order mark and blank lines, and see how the content starts.
FORMAT_BYTES = 64


@dataclass(frozen=True)
class Location:
    """A path or a catalog table, and how to read it."""

    path: str | None = None
    table: str | None = None
    format: str | None = None
    version: int | None = None
    text: TextOptions = field(default_factory=TextOptions)


@dataclass(frozen=True)
class Found:
    """An input that exists. `roots` is its path, or what its glob matches."""

    files: Files
    path: str
    roots: list[str]
    format: str

    @property
    def record(self) -> dict[str, Any]:
        """What `models` keeps of it."""
        return {"input": self.path, "input_format": self.format}

    def data_files(self) -> list[str]:
        """Every file of an input that is not a Delta table."""
        return sorted(_under(self.files, self.roots))


def unreadable(name: str, cause: str) -> DataError:
    """The error for an input that its format's reader refuses."""
    return DataError(f"The input {name} cannot be read. Check it, and --format or --input-version. {cause}")


def _under(files: Files, roots: list[str]) -> Iterator[str]:
    return chain.from_iterable(map(files.data_files, roots))


def detect_format(head: bytes) -> str:
    """The format of a file that starts with these bytes."""
    if head.startswith(b"PAR1"):
        return "parquet"
    if head.startswith(b"ORC") and not head[:16].decode("latin-1").replace("\n", "").isprintable():
        return "orc"
    return "json" if head.lstrip(b"\xef\xbb\xbf \t\r\n").startswith((b"{", b"[{")) else "csv"


def find_input(files: Files, given: str, location: Location) -> Found:
    """Looks at no more than the start of one file. Raises a DataError if there is no data at the path."""
    path = files.qualify(given)
    roots = [path] if files.exists(path) else files.glob(path)
    if not roots:
        raise DataError(f"The input {path} does not exist. Check --input.")
    kind = location.format or ("delta" if files.is_folder(path) and files.exists(f"{path}/_delta_log") else None)
    if kind == "delta":
        return Found(files, path, roots, kind)
    if location.version is not None:
        raise SettingsError(f"--input-version needs a Delta table, and {path} is not one.")
    if (first := next(_under(files, roots), None)) is None:
        raise DataError(f"The input {path} is empty: it has no data. Names that start with _ or . are skipped.")
    return Found(files, path, roots, kind or detect_format(files.head(first, FORMAT_BYTES)))
