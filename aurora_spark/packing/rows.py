"""Checks input rows, turns their measures into floats, and cuts a sorted stream between units."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aurora_spark.core.block import Array
from aurora_spark.core.passes import merge_into
from aurora_spark.errors import DataError
from aurora_spark.packing.layout import Layout
from aurora_spark.read import numbers
from aurora_spark.read.delimited import NOTE

CHUNK_ROWS = 1 << 18
# Sorting on this column brings each unit's rows together, and each group's units. A lone integer key
# serves in its place.
ORDER = "order"
# How many input rows a row stands for.
WEIGHT = "weight"

Counts = dict[tuple[str, str | None], int]


def column(rows: pa.Table, slot: str) -> pa.Array:
    values = rows[slot]
    return values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()


def is_text(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind)


def describe(rows: pa.Table, row: int, layout: Layout) -> str:
    """A row, by its keys."""
    return ", ".join(f"{name}={rows[slot][row].as_py()!r}" for slot, name in layout.identifiers.items())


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


def _take_notes(rows: pa.Table, counts: Counts) -> pa.Table:
    for note in rows[NOTE].drop_null().to_pylist():
        kind, _, detail = note.partition(":")
        if kind == "error":
            raise DataError(detail)
        merge_into(counts, (kind, None), int(detail))
    return rows.filter(rows[NOTE].is_null()).drop_columns(NOTE)


def clean(rows: pa.Table, layout: Layout, counts: Counts) -> pa.Table:
    """Valid rows with float measures, NaN where empty. Adds what it saw to `counts`."""
    rows = (_take_notes(rows, counts) if NOTE in rows.column_names else rows).combine_chunks()
    for slot, source in layout.identifiers.items():
        values = column(rows, slot)
        if values.null_count or pa.types.is_floating(values.type):
            empty = values.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)
            refuse(empty, rows, layout, source, "has a null or empty key", "Fill in or remove such rows.")

    measures = [_floats(rows, f"m{i}", layout) for i in range(len(layout.measures))]
    for index in {metric.denominator for metric in layout.metrics} | {layout.exposure}:
        if index is not None and (negative := measures[index] < 0).any():
            fault = f"has a negative denominator ({measures[index][negative.argmax()]:g})"
            refuse(negative, rows, layout, layout.measures[index].source, fault, "Correct or remove such rows.")
    merge_into(counts, ("rows", None), len(rows))
    for name, numerator, denominator in layout.metrics:
        empty = np.isnan(measures[numerator])
        if denominator is not None:
            empty |= np.isnan(measures[denominator])
        if empty.any():
            merge_into(counts, ("empty", name), int(empty.sum()))
            if denominator is not None:
                lost = np.nan_to_num(measures[numerator][empty]) + np.nan_to_num(measures[denominator][empty])
                merge_into(counts, ("half_empty", name), int(np.count_nonzero(lost)))

    out = {name: rows[name] for name in rows.column_names}
    for i, (values, measure) in enumerate(zip(measures, layout.measures, strict=True)):
        out[f"m{i}"] = values if measure.divisor == 1 else values / measure.divisor
    for i, attribute in enumerate(layout.attributes):
        if not attribute.categorical:
            out[f"a{i}"] = _floats(rows, f"a{i}", layout)
    if layout.variances is not None:
        bad = ~(out[f"a{len(layout.covariates)}"] > 0)
        refuse(bad, rows, layout, layout.variances.source, "is not positive", "Give every row its unit's variance.")
    return pa.table(out | {WEIGHT: np.ones(len(rows), dtype=np.int64)})


def _fold(rows: pa.Table, layout: Layout) -> pa.Table:
    """Sum rows of the same cell. Rows with different empty measures stay apart."""
    summed = [f"m{i}" for i in range(len(layout.measures))]
    names = rows.column_names
    for slot in summed:
        rows = rows.append_column(f"{slot}_empty", pc.is_nan(rows[slot]))
    summed.append(WEIGHT)
    keys = [name for name in rows.column_names if name not in summed]
    folded = rows.group_by(keys, use_threads=False).aggregate([(slot, "sum") for slot in summed])
    return pa.table({name: folded[f"{name}_sum" if name in summed else name] for name in names})


def gather_batches(batches: Iterable[pa.RecordBatch], size: int) -> Iterator[pa.Table]:
    """Tables of at least `size` rows, apart from the last."""
    held, n_rows = [], 0
    for batch in batches:
        held.append(batch)
        n_rows += len(batch)
        if n_rows >= size:
            yield pa.Table.from_batches(held)
            held, n_rows = [], 0
    if n_rows:
        yield pa.Table.from_batches(held)


def whole_units(
    batches: Iterable[pa.RecordBatch], layout: Layout, counts: Counts, size: int = CHUNK_ROWS
) -> Iterator[tuple[pa.Table, bool]]:
    """Clean chunks of about `size` rows from a stream sorted on ORDER, each with whether it is final.

    A unit with more rows than that is summed as it arrives. If summing does not shrink it, it is also
    yielded as not final, so that the caller can refuse it before it fills the memory.
    """
    carried = None
    for chunk in gather_batches(batches, size):
        rows = clean(chunk, layout, counts)
        if not len(rows):
            continue
        if carried is not None:
            rows = pa.concat_tables([carried, rows])
        order = rows[ORDER if ORDER in rows.column_names else layout.key_slots[0]].to_numpy()
        cut = int(np.searchsorted(order, order[-1]))
        if cut:
            yield rows.slice(0, cut), True
        carried = rows.slice(cut)
        if len(carried) >= size:
            carried = _fold(carried, layout)
            if len(carried) >= size:
                yield carried, False
    if carried is not None:
        yield carried, True
