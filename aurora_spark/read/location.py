"""Where the input is, and in which format."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

from aurora_spark.core.records import Finding
from aurora_spark.errors import DataError, SettingsError
from aurora_spark.read import folders, json_text, workbook
from aurora_spark.read.dialect import TextOptions
from aurora_spark.read.files import Files

DELIMITED = ("csv", "tsv", "xlsx")
# Enough to pass a byte-order mark and blank lines, and see how the content starts.
FORMAT_BYTES = 256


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
    """An input that exists. `roots` is its path, or what its glob matches.

    For a partition's folder in a Delta table, `path` is the table, and `partition` has the values that pick its rows.
    """

    files: Files
    path: str
    roots: list[str]
    format: str
    partition: dict[str, str | None] = field(default_factory=dict)
    notes: tuple[Finding, ...] = ()

    @property
    def record(self) -> dict[str, Any]:
        """What `models` keeps of it."""
        return {"input": self.path, "input_format": self.format} | (
            {"input_partition": self.partition} if self.partition else {}
        )

    def data_files(self) -> list[str]:
        """Every file of an input that is not a Delta table."""
        return sorted(_under(self.files, self.roots))

    def typed_files(self) -> list[str]:
        """Those that Spark would read as Parquet, ORC or JSON: it goes into a subfolder only for its columns."""
        paths = self.data_files()
        if not folders.folder_table(paths, self.roots):
            paths = [path for path in paths if "/" not in folders.below(path, self.roots)]
        if not paths:
            raise DataError(f"The input {self.path} has data only in subfolders. Name one, or several with a glob.")
        return paths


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
    return "xlsx" if head.startswith(workbook.ZIP) else "json" if json_text.starts_as_json(head) else "csv"


def _enclosing_table(files: Files, folder: str) -> str | None:
    """The Delta table that is this folder, or that has it as a partition."""
    while not files.exists(f"{folder}/_delta_log"):
        folder, _, name = folder.rpartition("/")
        if "=" not in name:
            return None
    return folder


def _raw_files_warning(table: str) -> Finding:
    message = (
        f"The input's files belong to the Delta table {table}, and are read without its log. Rows that it has replaced "
        "or deleted are counted too. Name the table, or one partition's folder."
    )
    return Finding("input", "inside_delta_table", warning=True, message=message)


def find_input(files: Files, given: str, location: Location) -> Found:
    """Looks at no more than the start of one file. Raises a DataError if there is no data at the path."""
    path = files.qualify(given)
    roots = [path] if files.exists(path) else files.glob(path)
    if not roots:
        raise DataError(f"The input {path} does not exist. Check --input.")
    folder = roots[0] if files.is_folder(roots[0]) else roots[0].rpartition("/")[0]
    table = _enclosing_table(files, folder)
    if table is not None and folder == path and location.format in (None, "delta"):
        values = folders.folder_values(f"{path[len(table) :]}/")
        partition = {name: None if value == folders.NULL else value for name, value in values.items()}
        return Found(files, table, [table], "delta", partition)
    if location.format == "delta":
        return Found(files, path, roots, "delta")
    if location.version is not None:
        raise SettingsError(f"--input-version needs a Delta table, and {path} is not one.")
    if (first := next(_under(files, roots), None)) is None:
        raise DataError(f"The input {path} is empty: it has no data. Names that start with _ or . are skipped.")
    kind = location.format or detect_format(files.head(first, FORMAT_BYTES))
    notes = (_raw_files_warning(table),) if table is not None and kind == "parquet" else ()
    return Found(files, path, roots, kind, notes=notes)
