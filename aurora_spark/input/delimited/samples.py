"""The first values of delimited files' columns, and the decimal marks that they show."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from aurora_spark.input import numbers
from aurora_spark.input.delimited.dialect import Dialect, Sniffed
from aurora_spark.input.names import simplify

# Values of each column that are kept to tell its numbers by. All later ones are still checked as they are read.
SAMPLE_ROWS = 20_000
# Telling a mark costs about as much for one row as for this many, so small files are looked at together.
POOLED_ROWS = 2000


def _without_percent(values: pa.Array) -> pa.Array:
    return pc.utf8_rtrim(values, "% \xa0")


@dataclass(frozen=True)
class FirstRows:
    """The first values under each simplified column name."""

    columns: dict[str, list[str]] = field(default_factory=dict)

    @classmethod
    def of(cls, files: Iterable[Sniffed]) -> FirstRows:
        """Pools the first rows of some files."""
        sample = cls()
        for file in files:
            sample.add(file)
        return sample

    def add(self, file: Sniffed) -> None:
        """Takes as many of a file's first rows as there is room for."""
        by_name = dict(zip(map(simplify, file.dialect.columns), zip(*file.rows, strict=True), strict=False))
        for name, values in by_name.items():
            held = self.columns.setdefault(name, [])
            held += values[: SAMPLE_ROWS - len(held)]

    def values(self, names: Iterable[str]) -> pa.Array:
        """Returns the first values of these columns, one column after another."""
        return pa.array([value for name in names for value in self.columns.get(simplify(name), [])], pa.string())

    def _marks_elsewhere(self, names: Collection[str]) -> set[str]:
        """Returns the decimal marks that the other columns of numbers show, such as a rate in percent."""
        others = self.columns.keys() - set(map(simplify, names))
        marked = (name for name in others if {".", ","}.intersection("".join(self.columns[name])))
        bare = (_without_percent(self.values([name])) for name in marked)
        return {numbers.detect(values, False) for values in bare if numbers.all_numbers(values)} - {numbers.UNKNOWN}

    def number_reading(self, names: Collection[str], comma_separated: bool) -> str:
        """Returns the reading of `numbers.parse` that these columns support, or else that all the others agree on."""
        values = self.values(names)
        reading = numbers.detect(values, comma_separated)
        if reading not in (numbers.PLAIN, numbers.UNKNOWN) or len(marks := self._marks_elsewhere(names)) != 1:
            return reading
        # In a comma-separated file, "1,2" may be a list, so it settles only what is in doubt.
        is_weak = reading == numbers.PLAIN and marks == {","} and not numbers.is_ambiguous(values)
        return reading if is_weak else marks.pop()

    def shows_both_marks(self) -> bool:
        """Says whether some value can be read only with a decimal point, and another only with a decimal comma."""
        return all(numbers.count_marks(_without_percent(self.values(self.columns))))


def _readings(pool: Sequence[tuple[str, Sniffed]], summed: Collection[str]) -> Iterator[tuple[str, str]]:
    """Yields each path's reading. The files have one delimiter, and share a reading unless they contradict it."""
    sample = FirstRows.of(file for _, file in pool)
    if len(pool) > 1 and sample.shows_both_marks():
        for one in pool:
            yield from _readings([one], summed)
    elif pool:
        reading = sample.number_reading(summed, pool[0][1].dialect.delimiter == ",")
        yield from ((path, reading) for path, _ in pool)


class Marks:
    """Learns the decimal mark of each of an input's files, from the `summed` columns if it can."""

    def __init__(self, summed: Collection[str]) -> None:
        self._summed, self._readings = summed, dict[str, str]()
        self._pools: dict[str, list[tuple[str, Sniffed]]] = {}
        self._n_pooled = 0

    def _empty_pools(self) -> None:
        for pool in self._pools.values():
            self._readings.update(_readings(pool, self._summed))
        self._pools, self._n_pooled = {}, 0

    def add(self, path: str, file: Sniffed) -> None:
        """Takes in a file that has rows."""
        self._pools.setdefault(file.dialect.delimiter, []).append((path, file))
        self._n_pooled += len(file.rows)
        if self._n_pooled >= POOLED_ROWS:
            self._empty_pools()

    def by_path(self, dialects: dict[str, Dialect]) -> dict[str, str | None]:
        """Returns each file's decimal mark, or none at all if one reading will do for every file.

        A file that does not show its mark follows those that are like it in using semicolons or not.
        """
        self._empty_pools()
        shown: dict[bool, set[str]] = {}
        for path, reading in self._readings.items():
            shown.setdefault(dialects[path].delimiter == ";", set()).update({reading} & {".", ","})
        if len(set().union(*shown.values())) < 2 and (all(shown.values()) or not any(shown.values())):
            return {}
        followed = {key: next(iter(marks)) if len(marks) == 1 else None for key, marks in shown.items()}
        return {
            path: reading if reading in (".", ",") else followed[dialects[path].delimiter == ";"]
            for path, reading in self._readings.items()
        }
