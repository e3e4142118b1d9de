"""Checks input rows, turns their measures into floats, and their users into buckets."""

from __future__ import annotations

from functools import reduce
from math import isclose
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aurora_spark.core.block import Array
from aurora_spark.core.passes import merge_into
from aurora_spark.errors import DataError
from aurora_spark.packing.keys import Examples, is_text
from aurora_spark.packing.layout import Layout
from aurora_spark.packing.users import UserSample, bucket_of
from aurora_spark.read import numbers
from aurora_spark.read.delimited import NOTE

CHUNK_ROWS = 1 << 18
# How many input rows a row stands for.
WEIGHT = "weight"
# The kind of row that has no keys. It must prove to be a total.
KEYLESS = "keyless"
# A total may have been summed before its parts were rounded.
TOTAL_TOLERANCE = 1e-3


class Intake(NamedTuple):
    """What is learnt from one period's rows as they are cleaned. It merges, as statistics do."""

    counts: dict[tuple[str, str | None], int]  # rows by kind, and by metric where that matters
    sums: dict[str, Array]  # of each measure, over the "rows" that are kept and over the KEYLESS ones
    footers: dict[str, Examples]  # the text of lines that were dropped, by kind
    users: dict[str, UserSample]  # under the name of their column

    @classmethod
    def empty(cls) -> Intake:
        return cls({}, {}, {}, {})

    def require_totals(self, layout: Layout) -> None:
        """Raises a DataError unless the keyless rows hold the others' sums. One column will do: not all add up."""
        if KEYLESS not in self.sums:
            return
        pairs = zip(layout.measures, self.sums[KEYLESS], self.sums["rows"], strict=True)
        if not any(one.source and own and isclose(own, rest, rel_tol=TOTAL_TOLERANCE) for one, own, rest in pairs):
            raise DataError(
                f"The column {layout.key_sources[-1]!r} has a null or empty key in {self.counts[KEYLESS, None]:,} rows "
                "that lack other keys too, and that are not a total of the rest. Fill in or remove such rows."
            )


def column(rows: pa.Table, slot: str) -> pa.Array:
    values = rows[slot]
    return values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()


def describe(rows: pa.Table, row: int, layout: Layout) -> str:
    """A row, by its keys. A user's id is gone by now."""
    shown = {slot: name for slot, name in layout.identifiers.items() if not (layout.by_user and slot == "bucket")}
    return ", ".join(f"{name}={rows[slot][row].as_py()!r}" for slot, name in shown.items())


def refuse(bad: Array, rows: pa.Table, layout: Layout, source: str, fault: str, remedy: str) -> None:
    """Raise for the first row where `bad` holds."""
    if bad.any():
        example = describe(rows, int(bad.argmax()), layout)
        raise DataError(f"The column {source!r} {fault}, for example in the row with {example}. {remedy}")


def _floats(rows: pa.Table, slot: str, layout: Layout) -> Array:
    values, source = column(rows, slot), layout.sources[slot]
    kind = values.type
    if is_text(kind):
        try:
            out = numbers.parse(values, layout.decimal)
        except numbers.Unreadable as error:
            where = describe(rows, error.row, layout)
            raise DataError(f"In the row with {where}, the column {source!r} holds {error}") from None
    elif pa.types.is_temporal(kind) or pa.types.is_nested(kind) or pa.types.is_binary(kind):
        raise DataError(f"The column {source!r} has the type {kind}. It must hold numbers.")
    else:
        out = values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    refuse(np.isinf(out), rows, layout, source, "has an infinite value (inf)", "Correct or remove such rows.")
    return out


def _measures(rows: pa.Table, layout: Layout, kind: str, intake: Intake) -> list[Array]:
    """NaN where empty. The rows are counted and summed as this `kind`."""
    measures = [
        np.ones(len(rows)) if measure.source is None else _floats(rows, f"m{i}", layout)
        for i, measure in enumerate(layout.measures)
    ]
    merge_into(intake.counts, (kind, None), len(rows))
    merge_into(intake.sums, kind, np.array([np.nansum(values) for values in measures]))
    return measures


def _take_notes(rows: pa.Table, intake: Intake) -> pa.Table:
    for note in rows[NOTE].drop_null().to_pylist():
        kind, _, detail = note.partition(":")
        if kind == "error":
            raise DataError(detail)
        count, _, example = detail.partition(":")
        merge_into(intake.counts, (kind, None), int(count))
        if example:
            merge_into(intake.footers, kind, Examples.of([(example,)]))
    return rows.filter(rows[NOTE].is_null()).drop_columns(NOTE)


def _take_keyless(rows: pa.Table, layout: Layout, intake: Intake) -> pa.Table:
    """Sets aside rows with no unit and no bucket or arm, which is how some exports write a total."""
    unit = layout.key_slots[len(layout.by) :]
    if not (rows[unit[0]].null_count or pa.types.is_floating(rows[unit[0]].type)):
        return rows
    empty = {slot: rows[slot].is_null(nan_is_null=True) for slot in layout.identifiers}
    unplaced = pc.or_(empty["bucket"], empty.get("arm", False))
    keyless = reduce(pc.and_, (empty[slot] for slot in unit), unplaced)
    if not pc.any(keyless).as_py():
        return rows
    _measures(rows.filter(keyless), layout, KEYLESS, intake)
    return rows.filter(pc.invert(keyless))


def _require_keys(rows: pa.Table, layout: Layout) -> None:
    for slot, source in layout.identifiers.items():
        values = column(rows, slot)
        if values.null_count or pa.types.is_floating(values.type):
            empty = values.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)
            fault, remedy = "has a null or empty key", "Fill in or remove such rows."
            if layout.by_user and slot == "bucket":
                fault, remedy = f"{fault}, or a float that is no whole id", f"{remedy} Keep such ids as text."
            refuse(empty, rows, layout, source, fault, remedy)


def _count_empty(measures: list[Array], layout: Layout, intake: Intake) -> None:
    for metric in layout.metrics:
        parts = [measures[index] for index in (metric.numerator, metric.denominator) if index is not None]
        if not (empty := reduce(np.logical_or, map(np.isnan, parts))).any():
            continue
        dropped = layout.drops_empty_rows(metric)
        merge_into(intake.counts, ("empty" if dropped else "zero", metric.name), int(empty.sum()))
        if dropped and len(parts) == 2:
            lost = sum(np.nan_to_num(values[empty]) for values in parts)
            merge_into(intake.counts, ("half_empty", metric.name), int(np.count_nonzero(lost)))


def _user_buckets(rows: pa.Table, layout: Layout, intake: Intake) -> Array:
    seen = rows.select(["bucket", "arm", *layout.key_slots[: len(layout.by)]])
    sample = intake.users.get(layout.bucket) or UserSample(seen.schema.empty_table())
    intake.users[layout.bucket] = sample.extended(seen)
    return bucket_of(column(rows, "bucket").to_numpy(), layout.n_buckets or 0)


def clean(rows: pa.Table, layout: Layout, intake: Intake) -> pa.Table:
    """Valid rows with float measures, NaN where empty. Adds what it saw to `intake`."""
    rows = _take_notes(rows, intake) if NOTE in rows.column_names else rows
    rows = _take_keyless(rows, layout, intake).combine_chunks()
    _require_keys(rows, layout)
    measures = _measures(rows, layout, "rows", intake)
    for index in {metric.denominator for metric in layout.metrics} | {layout.exposure}:
        if index is not None and (negative := measures[index] < 0).any():
            fault = f"has a negative denominator ({measures[index][negative.argmax()]:g})"
            refuse(negative, rows, layout, layout.measures[index].name, fault, "Correct or remove such rows.")
    _count_empty(measures, layout, intake)

    out = {name: rows[name] for name in rows.column_names}
    if layout.by_user:
        out["bucket"] = _user_buckets(rows, layout, intake)
    for i, (values, measure) in enumerate(zip(measures, layout.measures, strict=True)):
        out[f"m{i}"] = values if measure.divisor == 1 else values / measure.divisor
    for i, attribute in enumerate(layout.attributes):
        if not attribute.categorical:
            out[f"a{i}"] = _floats(rows, f"a{i}", layout)
    if layout.variances is not None:
        bad = ~(out[f"a{len(layout.attributes) - 1}"] > 0)
        refuse(bad, rows, layout, layout.variances.source, "is not positive", "Give every row its unit's variance.")
    return pa.table(out | {WEIGHT: np.ones(len(rows), dtype=np.int64)})
