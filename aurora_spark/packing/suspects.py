"""Counts the rows that the SQL of metrics and filters passes over in silence."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator, Sequence

from aurora_spark.core.records import Finding
from aurora_spark.engines.interface import InputTable, Selection
from aurora_spark.input.formulas import COUNT_IF, SqlAggregate
from aurora_spark.input.sql.records import Suspect
from aurora_spark.packing.layout import SUSPECT
from aurora_spark.packing.metrics import Measure
from aurora_spark.runtime.libraries import require_libraries
from aurora_spark.wording import counted


def _found(table: InputTable, texts: Collection[str], summed: Collection[str]) -> tuple[Suspect, ...]:
    if not texts:
        return ()
    require_libraries("sqlglot")
    from aurora_spark.input.sql import suspects

    def holds_text(name: str) -> bool:
        found = [own for own in table.names if own.lower() == name.lower()]
        return len(found) == 1 and table.holds_text(found[0])

    return *suspects.other_spellings(texts, holds_text), *suspects.null_terms(summed)


def of_measures(table: InputTable, measures: Sequence[Measure]) -> tuple[Suspect, ...]:
    """Returns the suspects of the metrics' SQL. They are counted as the rows are read."""
    aggregates = [measure.aggregate for measure in measures if measure.aggregate]
    return _found(table, [one.sql for one in aggregates], [one.sql for one in aggregates if one.function != COUNT_IF])


def numbering(suspects: Sequence[Suspect]) -> dict[str, SqlAggregate]:
    """Returns the alias SUSPECT, which has the position of the first suspect that a row is, or null."""
    whens = " ".join(f"WHEN {suspect.condition} THEN {position}" for position, suspect in enumerate(suspects))
    return {SUSPECT: SqlAggregate("sum", f"CASE {whens} END")} if suspects else {}


def of_suspect(suspect: Suspect, n_rows: int, among: str = "") -> Finding:
    """Returns the warning for so many rows that some SQL passes over."""
    message = suspect.message.replace("ROWS", counted(n_rows, "row") + among, 1)
    return Finding("input", suspect.subject, n_rows, warning=True, message=message)


def of_filter(table: InputTable, where: str | None, column: str, most: int | None) -> Iterator[Finding]:
    """Yields a warning for each suspect of a filter, among a table's first `most` rows. Any of its columns is read."""
    if not (suspects := _found(table, [where] if where else [], [])):
        return
    rows = table.select(Selection({"k0": column}, numbering(suspects), (), None, summed=True))
    found = (rows if most else rows.where(f"{SUSPECT} IS NOT NULL").select(SUSPECT)).to_arrow(most)
    among = f" of the first {most:,}" if len(found) == most else ""
    for position, n_rows in Counter(found[SUSPECT].drop_null().to_pylist()).items():
        yield of_suspect(suspects[position], n_rows, among)
