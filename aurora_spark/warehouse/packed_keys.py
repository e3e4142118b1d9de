"""Packs several small whole numbers into one key, since either engine's GROUP BY takes time by the key."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple


class Field(NamedTuple):
    """A number from `least` on, or null, in so many `bits`."""

    bits: int
    least: int = 0


class PackedKey(NamedTuple):
    """The `fields` of one key. They have at most 52 bits in all, so that dividing it as a double is exact."""

    fields: Mapping[str, Field]

    def _places(self) -> Iterator[tuple[str, Field, int]]:
        factor = 1
        for name, field in self.fields.items():
            yield name, field, factor
            factor <<= field.bits

    def packed(self, values: Mapping[str, str]) -> str:
        """Returns the SQL for the key of these fields' SQL. A field that is absent is null, which is stored as zero."""
        terms = (
            f"CAST(coalesce(({values[name]}) + {1 - field.least}, 0) AS BIGINT) * {factor}"
            for name, field, factor in self._places()
            if name in values
        )
        return " + ".join(terms) or "CAST(0 AS BIGINT)"

    def unpacked(self, key: str) -> dict[str, str]:
        """Returns the SQL for each field of the key in this column."""
        return {
            name: f"CAST(nullif(CAST(floor({key} / {factor}e0) AS BIGINT) % {1 << bits}, 0) - {1 - least} AS INTEGER)"
            for name, (bits, least), factor in self._places()
        }
