"""Streams of clean rows: summed to cells before the shuffle, and cut between units after it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aurora_spark.core.batching import gather
from aurora_spark.errors import DataError
from aurora_spark.packing import labels
from aurora_spark.packing.keyed_sums import RunningSums, merged
from aurora_spark.packing.layout import Layout
from aurora_spark.packing.rows import CHUNK_ROWS, WEIGHT, column
from aurora_spark.wording import first_line

# Sorting on this column brings each unit's rows together, and each group's units. A lone integer key
# serves in its place.
ORDER = "order"
# Whether a row is from before the experiment. Only a run that has such rows has this column.
BEFORE = "before"
# The sums are kept to be added to until there are this many, and are then passed on.
HELD_SUMS = 1 << 21


def gather_batches(batches: Iterable[pa.RecordBatch], size: int = CHUNK_ROWS) -> Iterator[pa.Table]:
    """Tables of at least `size` rows, apart from the last."""
    return map(pa.Table.from_batches, gather(filter(len, batches), len, size))


def _sum_cells(rows: pa.Table, layout: Layout) -> pa.Table:
    """Sum rows of the same cell. Rows with different empty measures stay apart."""
    summed = [f"m{i}" for i in range(len(layout.measures))]
    names = rows.column_names
    for alias in summed:
        if pc.any(empty := pc.is_nan(rows[alias])).as_py():
            rows = rows.append_column(f"{alias}_empty", empty)
    return merged(rows, dict.fromkeys([*summed, WEIGHT], "sum")).select(names)


def _with_labels(rows: pa.Table) -> pa.Table:
    """Buckets and arms as text, which is the same whatever their types in either period."""
    text = {alias: labels.as_text(column(rows, alias)) for alias in ("bucket", "arm")}
    return pa.table({alias: text.get(alias, rows[alias]) for alias in rows.column_names})


def in_period(rows: pa.Table, before: bool) -> pa.Table:
    """Returns the rows with the column BEFORE, which marks their period."""
    return rows.append_column(BEFORE, pa.repeat(before, len(rows)))


def clean_schema(aliases: pa.Schema, layout: Layout, is_summed: bool) -> pa.Schema:
    """Returns the schema of clean rows, or of what `summed` makes of them.

    `aliases` is the schema of the rows before they are cleaned.
    """
    kinds = {alias: aliases.field(alias).type for alias in (*layout.identifiers, ORDER) if alias in aliases.names}
    if is_summed:
        kinds |= {"bucket": pa.string(), "arm": pa.string()}
    kinds |= {f"m{i}": pa.float64() for i in range(len(layout.measures))}
    attributes = layout.attribute_aliases(joined=False)
    categories = [alias for alias, attribute in attributes.items() if attribute.categorical]
    for alias in attributes:
        kinds[alias] = aliases.field(alias).type if alias in categories else pa.float64()
    return pa.schema(
        pa.field(alias, kind, alias in categories) for alias, kind in (kinds | {WEIGHT: pa.int64()}).items()
    )


def as_experiment(rows: pa.Table, schema: pa.Schema, layout: Layout) -> pa.Table:
    """Summed rows of the earlier period, in the experiment's `clean_schema` and `layout`.

    They have the metrics' measures alone, so they lack the exposure and the covariates.
    """
    used = {f"m{i}" for metric in layout.metrics for i in (metric.numerator, metric.denominator)}
    shared = {*layout.identifiers, *used, WEIGHT, ORDER, BEFORE}
    columns = []
    for field in schema:
        if field.name not in shared:
            empty = np.nan if pa.types.is_floating(field.type) else None
            columns.append(pa.repeat(pa.scalar(empty, field.type), len(rows)))
            continue
        try:
            columns.append(rows[field.name].cast(field.type))
        except pa.ArrowException as error:
            raise DataError(
                f"The key {layout.identifiers[field.name]!r} has values that are not of the experiment's type, "
                f"{field.type} ({first_line(error)}). Give it one type."
            ) from None
    return pa.table(columns, schema.names)


def summed(chunks: Iterable[pa.Table], layout: Layout) -> Iterator[pa.Table]:
    """Clean rows of events as far fewer rows of cells, in bounded memory. A cell may come more than once."""
    sums = RunningSums(partial(_sum_cells, layout=layout), HELD_SUMS)
    for chunk in chunks:
        yield from map(_with_labels, sums.add(chunk))
    yield from map(_with_labels, sums.rest())


def whole_units(chunks: Iterable[pa.Table], layout: Layout, size: int = CHUNK_ROWS) -> Iterator[tuple[pa.Table, bool]]:
    """Clean chunks from a stream sorted on ORDER, cut again between units, each with whether it is final.

    A unit with more than `size` rows is summed as it arrives. If summing does not shrink it, it is also
    yielded as not final, so that the caller can refuse it before it fills the memory.
    """
    carried = None
    for rows in filter(len, chunks):
        if carried is not None:
            rows = pa.concat_tables([carried, rows])
        order = rows[ORDER if ORDER in rows.column_names else layout.key_aliases[0]].to_numpy()
        cut = int(np.searchsorted(order, order[-1]))
        if cut:
            yield rows.slice(0, cut), True
        carried = rows.slice(cut)
        if len(carried) >= size:
            carried = _sum_cells(carried, layout)
            if len(carried) >= size:
                yield carried, False
    if carried is not None:
        yield carried, True
