"""Where the input is, and in which format."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from aurora_spark.core.records import Finding
from aurora_spark.engines.interface import Files
from aurora_spark.errors import DataError, SettingsError
from aurora_spark.input.delimited import workbook
from aurora_spark.input.delimited.dialect import TextOptions
from aurora_spark.input.files import folders, json_text, table_formats
from aurora_spark.input.files.file_system import Entry, is_hidden, on_disk
from aurora_spark.input.files.listing import Listing, blaming_changes
from aurora_spark.wording import without_secrets

DELIMITED = ("csv", "tsv", "xlsx")
# The formats of the files that table formats keep their rows in.
COLUMNAR = ("parquet", "orc")
# Enough to pass a byte-order mark and blank lines, and see how the content starts.
FORMAT_BYTES = 256
# How files start that hold data, and that no reader here takes.
OTHER_FORMATS = {
    b"Obj\x01": "Avro",
    b"ARROW1\x00": "Arrow IPC (Feather)",
    b"\xff\xff\xff\xff": "an Arrow stream",
    b"SQLite format 3": "an SQLite database",
    b"SEQ\x06": "a Hadoop sequence file",
    b"\x89HDF": "HDF5",
    b"\x80\x04\x95": "a Python pickle",
    b"\x80\x05\x95": "a Python pickle",
    b"\xfd7zXZ": "compressed with xz",
    b"7z\xbc\xaf": "a 7z archive",
}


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
    listing: Listing | None = None  # None for a Delta table, whose log lists its files

    @property
    def notes(self) -> tuple[Finding, ...]:
        """What the run's diagnostics must say of the choice of files."""
        return tuple(self.listing.notes) if self.listing else ()

    @property
    def entries(self) -> list[Entry]:
        """The files to read, of an input that is not a Delta table."""
        return self.listing.entries if self.listing else []

    @property
    def paths(self) -> list[str]:
        """The paths of the files that are read."""
        return [entry.path for entry in self.entries]

    @property
    def record(self) -> dict[str, Any]:
        """What `models` keeps of it."""
        return {"input": without_secrets(self.path), "input_format": self.format} | (
            {"input_partition": self.partition} if self.partition else {}
        )


def unreadable(name: str, cause: str) -> DataError:
    """The error for an input that its format's reader refuses."""
    return DataError(f"The input {name} cannot be read. Check it, and --format or --input-version. {cause}")


def detect_format(head: bytes) -> str:
    """The format of a file that starts with these bytes."""
    if head.startswith(b"PAR1"):
        return "parquet"
    if head.startswith(b"ORC") and not head[:16].decode("latin-1").replace("\n", "").isprintable():
        return "orc"
    return "xlsx" if head.startswith(workbook.ZIP) else "json" if json_text.starts_as_json(head) else "csv"


def _enclosing_table(files: Files, folder: str) -> str | None:
    """The Delta table that is this folder, or that has it as a partition."""
    while not files.exists(f"{folder}/{table_formats.DELTA_LOG}"):
        folder, _, name = folder.rpartition("/")
        if "=" not in name:
            return None
    return folder


def _check_tables(listing: Listing, columnar: bool) -> None:
    """Refuses the files of any table format, unless a Delta table's log shows that all of them are current."""
    for table in listing.folders.tables_around(listing.paths):
        if not columnar and table.path not in listing.folders.listed:
            # An export that lies in a table's folder is no part of the table.
            continue
        is_delta = table.format == table_formats.DELTA and columnar
        if not (
            is_delta and {entry.name for entry in listing.entries} <= listing.folders.files.delta_files(table.path)
        ):
            raise table_formats.refusal(table)
        message = (
            f"The input's files belong to the Delta table {on_disk(table.path)}, and are read without its log. "
            "All are current, but the run will be refused once one is not. Name the table, or one partition's folder."
        )
        listing.notes.append(Finding("input", "inside_delta_table", warning=True, message=message))
        return


def _choose_files(listing: Listing, path: str, given_format: str | None) -> str:
    """Narrows the listing to the files that hold the rows, and returns their format."""
    if listing.paths != [path]:
        listing.skip_what_is_no_data()
    if not listing.entries:
        raise DataError(f"The input {path} is empty: it has no data. Names that start with _ or . are skipped.")
    first = min(listing.paths, key=lambda one: one.count("/"))
    head = listing.folders.files.head(first, FORMAT_BYTES)
    kind = given_format or detect_format(head)
    other = next((name for start, name in OTHER_FORMATS.items() if head.startswith(start)), None)
    if kind not in DELIMITED:
        listing.skip_plain_subfolders()
    _check_tables(listing, kind in COLUMNAR or other is not None)
    if other is not None:
        raise DataError(
            f"{on_disk(first)} is {other}, which cannot be read here. Save it as Parquet or CSV, or load it yourself "
            "and pass the frame to estimate_effects."
        )
    below = folders.below(listing.paths, listing.roots)
    if kind not in DELIMITED and all("/" in one and not folders.folder_values(one) for one in below):
        raise DataError(f"The input {path} has data only in subfolders. Name one, or several with a glob.")
    return kind


def find_input(files: Files, given: str, location: Location) -> Found:
    """Lists the input's files, and reads no rows. Raises a DataError if there is no data that can be read safely."""
    path = files.qualify(given)
    # As in a shell, a glob matches a hidden name, such as that of an unfinished job's folder, only if it asks for one.
    roots = [path] if files.exists(path) else [one for one in files.glob(path) if is_hidden(path) or not is_hidden(one)]
    if not roots:
        raise DataError(f"The input {path} does not exist. Check --input.")
    table = _enclosing_table(files, path) if roots == [path] and files.is_folder(path) else None
    if table is not None and location.format in (None, "delta"):
        values = folders.folder_values(f"{path[len(table) :]}/")
        partition = {name: None if value == folders.NULL else value for name, value in values.items()}
        return Found(files, table, [table], "delta", partition)
    if location.format == "delta":
        return Found(files, path, roots, "delta")
    if location.version is not None:
        raise SettingsError(f"--input-version needs a Delta table, and {path} is not one.")
    listing = Listing.of(files, roots)
    with blaming_changes(listing):
        return Found(files, path, roots, _choose_files(listing, path, location.format), listing=listing)
