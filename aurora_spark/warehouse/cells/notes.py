"""Gathers what a run says of the cells of all its tables, and of the metrics and dimensions that cells cannot hold."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping

from aurora_spark.core.records import Finding
from aurora_spark.packing.grouping import Group
from aurora_spark.packing.layout import Layout
from aurora_spark.warehouse.cells.store import CellStore
from aurora_spark.warehouse.event_tables import prefix
from aurora_spark.warehouse.findings import Audit
from aurora_spark.wording import listing

Notes = Iterable[tuple[Group | None, Finding]]


def _of_table(name: str, notes: Notes) -> Iterator[tuple[Group | None, Finding]]:
    return ((group, one._replace(message=f"{prefix(name)}{one.message}")) for group, one in notes)


def add_notes(found: Audit, cells: Mapping[str, CellStore], layout: Layout) -> None:
    """Puts the findings about any cells, which are by the names of their tables, before the checks' own."""
    notes = [note for name, store in cells.items() for note in _of_table(name, store.findings())]
    by_user = [metric for metric in layout.metrics if metric.is_by_user(layout.measures)]
    if cells and (unstored := [one.name for one in by_user] + [one.name for one in layout.dimensions]):
        message = (
            f"Daily sums cannot hold a cap, a window, a count of users or a dimension, so all events were read for "
            f"{listing(unstored)}."
        )
        notes.append((None, Finding("cells", "events_read", float(len(unstored)), message=message)))
    for name, store in cells.items():
        for metric in (one for one in by_user if any(layout.measures[part].table == name for part in one.parts)):
            found.of_metrics += [
                (group, metric.name, one) for group, one in _of_table(name, store.of_unstored("this metric"))
            ]
        if layout.dimensions:
            # No guardrail rests on a dimension.
            gone = _of_table(name, store.of_unstored("a lift by a dimension"))
            notes += [(group, one._replace(subject="dimension_days")) for group, one in gone]
    found.notes[:0] = notes
