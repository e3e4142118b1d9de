"""What the first rows of an input's delimited files say about all of them. The files may be saved in different ways."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa

from aurora_spark.core.records import Finding
from aurora_spark.errors import DataError
from aurora_spark.read import numbers
from aurora_spark.read.dialect import HEAD_BYTES, Dialect, TextOptions, sniff
from aurora_spark.read.location import Found
from aurora_spark.read.names import expected_names, identifying_names, simplify
from aurora_spark.settings import Settings
from aurora_spark.wording import listing

# Values of each column that are kept to tell its numbers by. All later ones are still checked as they are read.
SAMPLE_ROWS = 20_000


@dataclass(frozen=True)
class TextFiles:
    """The paths that have each dialect, and the first values under each simplified column name."""

    by_dialect: dict[Dialect, list[str]]
    sample: dict[str, list[str]]

    @classmethod
    def sniff(cls, found: Found, settings: Settings, options: TextOptions) -> TextFiles:
        """Reads the start of each file."""
        text, expected = cls({}, {}), expected_names(settings)
        for path in found.data_files():
            dialect, rows = sniff(found.files.head(path, HEAD_BYTES), path, expected, options)
            text.by_dialect.setdefault(dialect, []).append(path)
            for name, values in zip(dialect.columns, zip(*rows, strict=True), strict=False):
                held = text.sample.setdefault(simplify(name), [])
                held += values[: SAMPLE_ROWS - len(held)]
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

    def number_reading(self, names: Sequence[str]) -> str:
        """The reading of `numbers.parse` that these columns support."""
        return numbers.detect(self._values(names), all(dialect.delimiter == "," for dialect in self.by_dialect))


def key_positions(dialect: Dialect, settings: Settings) -> list[int]:
    """The `keys` of `delimited.parse`. A key that is absent is reported when the columns are resolved."""
    simple = [simplify(name) for name in dialect.columns]
    wanted = identifying_names(settings)
    unit = next((simple.index(name) for name in map(simplify, settings.unit) if name in simple), 0)
    return [unit] + [simple.index(name) for name in map(simplify, wanted) if name in simple]


def folder_columns(dialect: Dialect, names: Sequence[str]) -> list[str]:
    """Those of the folders' columns that the file does not hold itself."""
    in_file = {simplify(name) for name in dialect.columns}
    return [name for name in names if simplify(name) not in in_file]


def positions_of(wanted: Sequence[str], columns: Sequence[str], path: str) -> list[int]:
    """Where each of the first file's columns is among those of the file at `path`."""
    own, first = ([simplify(name) for name in names] for names in (columns, wanted))
    if own == first:
        return list(range(len(own)))
    if sorted(own) != sorted(first) or len(set(own)) < len(own):
        raise DataError(
            f"{path} has the columns {listing(columns)}, and an earlier file has {listing(wanted)}. "
            "Keep files with other columns out of the input."
        )
    return [own.index(name) for name in first]
