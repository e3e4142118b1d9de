"""What the first rows of an input's delimited files say about all of them. The files may be saved in different ways."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.compute as pc

from aurora_spark.core.records import Finding
from aurora_spark.errors import DataError
from aurora_spark.read import numbers, workbook
from aurora_spark.read.delimited import Roles
from aurora_spark.read.dialect import HEAD_BYTES, Dialect, Sniffed, TextOptions, sniff
from aurora_spark.read.files import Files
from aurora_spark.read.location import Found
from aurora_spark.read.names import expected_names, identifying_names, is_used, simplify, summed_names
from aurora_spark.settings import Settings
from aurora_spark.wording import listing

# Values of each column that are kept to tell its numbers by. All later ones are still checked as they are read.
SAMPLE_ROWS = 20_000


def _sniff_file(files: Files, path: str, expected: Collection[str], options: TextOptions) -> Sniffed | None:
    head = files.head(path, HEAD_BYTES)
    if not head.startswith(workbook.ZIP):
        return sniff(head, path, expected, options)
    content = files.head(path, next(files.entries(path)).size)
    sheet, text = workbook.first_rows(content, path, expected, options.sheet)
    found = sniff(text, path, expected, TextOptions("utf-8", ","))
    return found and found._replace(dialect=replace(found.dialect, whole=True, sheet=sheet))


def _own_marks(readings: dict[str, str], dialects: dict[str, Dialect]) -> dict[str, str | None]:
    """Each file's decimal mark, or none at all if one reading will do for every file.

    A file that does not show its mark follows those that are like it in using semicolons or not.
    """
    shown: dict[bool, set[str]] = {}
    for path, reading in readings.items():
        shown.setdefault(dialects[path].delimiter == ";", set()).update({reading} & {".", ","})
    if len(set().union(*shown.values())) < 2 and (all(shown.values()) or not any(shown.values())):
        return {}
    followed = {key: next(iter(marks)) if len(marks) == 1 else None for key, marks in shown.items()}
    return {
        path: reading if reading in (".", ",") else followed[dialects[path].delimiter == ";"]
        for path, reading in readings.items()
    }


@dataclass(frozen=True)
class TextFiles:
    """The paths that have each dialect, and the first values under each simplified column name."""

    by_dialect: dict[Dialect, list[str]]
    sample: dict[str, list[str]]

    @classmethod
    def sniff(cls, found: Found, settings: Settings, options: TextOptions) -> TextFiles:
        """Reads the start of each file, and all of a workbook. Blank files are left out."""
        expected, summed, paths = expected_names(settings), summed_names(settings), found.data_files()
        text, dialects, readings = cls({}, {}), {}, {}
        for path in paths:
            if (file := _sniff_file(found.files, path, expected, options)) is None:
                continue
            columns = zip(map(simplify, file.dialect.columns), map(list, zip(*file.rows, strict=True)), strict=False)
            own, dialects[path] = cls({file.dialect: [path]}, dict(columns)), file.dialect
            if len(paths) > 1 and file.rows and settings.decimal is None:
                readings[path] = own.number_reading(list(summed))
            for name, values in own.sample.items():
                held = text.sample.setdefault(name, [])
                held += values[: SAMPLE_ROWS - len(held)]
        if not dialects:
            raise DataError(f"{paths[0]} is empty: it has no header and no rows.")
        marks = _own_marks(readings, dialects)
        for path, dialect in dialects.items():
            text.by_dialect.setdefault(replace(dialect, decimal=marks.get(path)), []).append(path)
        return text

    @property
    def paths(self) -> list[str]:
        """Every file."""
        return [path for paths in self.by_dialect.values() for path in paths]

    @property
    def notes(self) -> tuple[Finding, ...]:
        """What the run's diagnostics must say of these files."""
        if not any(dialect.guessed_encoding for dialect in self.by_dialect):
            return ()
        message = "The input is not UTF-8, and was read as Windows-1252. Confirm or change that with --encoding."
        return (Finding("input", "encoding", warning=True, message=message),)

    def _values(self, names: Sequence[str]) -> pa.Array:
        return pa.array([value for name in names for value in self.sample.get(simplify(name), [])], pa.string())

    def holds_numbers(self, name: str) -> bool:
        """Whether a column looks like quantities, and not like labels."""
        return numbers.all_numbers(self._values([name]))

    def _marks_elsewhere(self, names: Sequence[str]) -> set[str]:
        """The decimal marks that the other columns of numbers show, such as a rate in percent."""
        others = (self._values([name]) for name in self.sample.keys() - set(map(simplify, names)))
        bare = (pc.utf8_rtrim(values, "% \xa0") for values in others)
        return {numbers.detect(values, False) for values in bare if numbers.all_numbers(values)} - {numbers.UNKNOWN}

    def number_reading(self, names: Sequence[str]) -> str:
        """The reading of `numbers.parse` that these columns support, or else that all the others agree on."""
        if any(dialect.decimal for dialect in self.by_dialect):
            return numbers.UNKNOWN
        values = self._values(names)
        reading = numbers.detect(values, all(dialect.delimiter == "," for dialect in self.by_dialect))
        if reading not in (numbers.PLAIN, numbers.UNKNOWN) or len(marks := self._marks_elsewhere(names)) != 1:
            return reading
        # In a comma-separated file, "1,2" may be a list, so it settles only what is in doubt.
        is_weak = reading == numbers.PLAIN and marks == {","} and not numbers.is_ambiguous(values)
        return reading if is_weak else marks.pop()


def roles(dialect: Dialect, settings: Settings) -> Roles:
    """A key that is absent is reported when the columns are resolved."""
    simple, summed = [simplify(name) for name in dialect.columns], summed_names(settings)
    unit = next((simple.index(name) for name in map(simplify, settings.unit) if name in simple), 0)
    placing = [simple.index(name) for name in map(simplify, identifying_names(settings)) if name in simple]
    used = [i for i, name in enumerate(simple) if is_used(name, settings)]
    return Roles([unit, *placing], [i for i in used if simple[i] in summed], used)


def folder_columns(dialect: Dialect, names: Sequence[str]) -> list[str]:
    """Those of the folders' columns that the file does not hold itself."""
    in_file = {simplify(name) for name in dialect.columns}
    return [name for name in names if simplify(name) not in in_file]


def positions_of(wanted: Sequence[str], columns: Sequence[str], path: str, settings: Settings) -> list[int | None]:
    """Where each of the first file's columns is among those of the file at `path`. They may differ in unused ones."""
    own, first = ([simplify(name) for name in names] for names in (columns, wanted))
    if own == first:
        return list(range(len(own)))
    if any((own.count(name), first.count(name)) != (1, 1) and is_used(name, settings) for name in {*own, *first}):
        raise DataError(
            f"{path} has the columns {listing(columns)}, and an earlier file has {listing(wanted)}. "
            "Keep files with other columns out of the input."
        )
    return [own.index(name) if name in own else None for name in first]
