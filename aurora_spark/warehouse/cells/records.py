"""The record that each day has among its own rows in a table of cells, which says what its sums rest on.

A record names the write that made the day before it. A run trusts only an unbroken chain of such days, so whatever
other jobs have written, and in whatever order, it counts each day once.
"""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from aurora_spark.warehouse.cells.changes import DayCount, InputState
from aurora_spark.warehouse.cells.identities import Checksums, Sketches
from aurora_spark.wording import without_secrets


class Ledger(NamedTuple):
    """What the last day's record holds for the whole table. Days are keys to their counts of events."""

    input: InputState
    expired: dict[int, int]  # what the input still had of each day that only the cells hold
    dropped: dict[int, int]  # what each day had that the user let go
    sample_limit: int  # every day has the users with hashes up to this in its sample

    @classmethod
    def of_json(cls, found: Mapping[str, Any]) -> Ledger:
        """Returns the ledger that a record's JSON holds."""
        days = ({int(day): n for day, n in found[name].items()} for name in ("expired", "dropped"))
        return cls(InputState.of_json(found["input"]), *days, found["sample_limit"])  # type: ignore[call-arg, arg-type]


class DayRecord(NamedTuple):
    """One day's record. `previous` is the day before it that has one, and that day's `write`.

    One of format version 3 has no `day_count` and no `sketches`. Unless a day `has_grains`, its sums need the
    `migration`.
    """

    day: int
    write: str
    previous: list[Any] | None
    n_events: int
    settings: dict[str, Any]
    checksums: Checksums
    has_total: bool = False
    day_count: DayCount | None = None
    sketches: Sketches | None = None
    ledger: Ledger | None = None
    has_grains: bool = False

    @classmethod
    def of_json(cls, text: str) -> DayRecord:
        """Returns the record of any format version."""
        found = {name: value for name, value in json.loads(text).items() if name in cls._fields}
        record = cls(**found)
        # Version 3 kept the input's address as it was given.
        path, partition = record.settings["input"]
        return record._replace(
            settings=record.settings | {"input": [path and without_secrets(path), partition]},
            day_count=DayCount(*found["day_count"]) if found.get("day_count") else None,
            ledger=Ledger.of_json(found["ledger"]) if found.get("ledger") else None,
        )

    def as_json(self) -> str:
        """Returns the text that the table holds."""
        ledger = self.ledger and self.ledger._asdict() | {"input": self.ledger.input._asdict()}
        return json.dumps(self._asdict() | {"ledger": ledger})

    @property
    def link(self) -> list[Any]:
        """What the next day holds in `previous`."""
        return [self.day, self.write]


def chain(records: Sequence[DayRecord], settings: Mapping[str, Any]) -> list[DayRecord]:
    """Returns the first days, for as long as each has these settings, appears once, and follows the one before."""
    found: list[DayRecord] = []
    copies = Counter(record.day for record in records)
    for record in records:
        follows = record.previous == (found[-1].link if found else None)
        if not (follows and record.settings == settings and copies[record.day] == 1):
            break
        found.append(record)
    return found
