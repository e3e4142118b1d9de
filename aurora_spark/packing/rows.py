"""Checks input rows, turns their measures into floats, and their users into buckets."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aurora_spark.core.block import Array
from aurora_spark.core.passes import merge_into
from aurora_spark.errors import DataError
from aurora_spark.input import numbers
from aurora_spark.input.delimited.parser import NOTE
from aurora_spark.input.placeholders import TOTAL
from aurora_spark.packing import daily, labels
from aurora_spark.packing.conversion import TIME
from aurora_spark.packing.keys import Examples
from aurora_spark.packing.layout import SUSPECT, Layout
from aurora_spark.packing.row_stats import KEYLESS, TOTAL_ARM, RowStats
from aurora_spark.packing.user_ids import bucket_of
from aurora_spark.wording import row_with

CHUNK_ROWS = 1 << 18
# How many input rows a row stands for.
WEIGHT = "weight"
# While rows are cleaned, this column numbers their arms, since several steps ask about those.
ARM_CODE = "arm_code"


def column(rows: pa.Table, alias: str) -> pa.Array:
    values = rows[alias]
    return values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()


def describe(rows: pa.Table, row: int, layout: Layout) -> str:
    """Returns the words that point to a row. A user's id is gone by now, and with no units their key is a constant."""
    unseen = ["bucket"] * layout.by_user + layout.unit_aliases * (not layout.unit)
    shown = {alias: name for alias, name in layout.identifiers.items() if alias not in unseen}
    return row_with((name, rows[alias][row].as_py()) for alias, name in shown.items())


def refuse(bad: Array, rows: pa.Table, layout: Layout, source: str, fault: str, remedy: str) -> None:
    """Raise for the first row where `bad` holds."""
    if bad.any():
        example = describe(rows, int(bad.argmax()), layout)
        raise DataError(f"The column {source!r} {fault}, for example in {example}. {remedy}")


def _floats(rows: pa.Table, alias: str, layout: Layout) -> Array:
    source = layout.sources[alias]
    try:
        out = numbers.as_floats(column(rows, alias), source, layout.decimal)
    except numbers.Unreadable as error:
        where = describe(rows, error.row, layout)
        raise DataError(f"In {where}, the column {source!r} holds {error}") from None
    refuse(np.isinf(out), rows, layout, source, "has an infinite value (inf)", "Correct or remove such rows.")
    return out


def attribute_numbers(rows: pa.Table, layout: Layout, joined: bool) -> dict[str, Array]:
    """Returns, by their aliases, those of the rows' own or `joined` attributes that are numbers. NaN is missing."""
    attributes = layout.attribute_aliases(joined)
    return {alias: _floats(rows, alias, layout) for alias, one in attributes.items() if not one.categorical}


def _measures(rows: pa.Table, layout: Layout, kind: str, row_stats: RowStats) -> list[Array]:
    """NaN where empty. The rows are counted and summed as this `kind`."""
    measures = [
        np.ones(len(rows)) if measure.source is None else _floats(rows, f"m{i}", layout)
        for i, measure in enumerate(layout.measures)
    ]
    merge_into(row_stats.counts, (kind, None), len(rows))
    merge_into(row_stats.sums, kind, np.array([np.nansum(values) for values in measures]))
    return measures


def take_notes(rows: pa.Table, row_stats: RowStats) -> pa.Table:
    """Returns the rows that hold data. It counts what a reader's notes say was skipped, and raises their errors."""
    if NOTE not in rows.column_names:
        return rows
    for note in rows[NOTE].drop_null().to_pylist():
        kind, _, detail = note.partition(":")
        if kind == "error":
            raise DataError(detail)
        count, _, example = detail.partition(":")
        merge_into(row_stats.counts, (kind, None), int(count))
        if example:
            merge_into(row_stats.examples, kind, Examples.of([(example,)]))
    return rows.filter(rows[NOTE].is_null()).drop_columns(NOTE)


def _take_keyless(rows: pa.Table, layout: Layout, row_stats: RowStats) -> pa.Table:
    """Sets aside rows with no unit and no bucket or arm, which is how some exports write a total."""
    unit = layout.unit_aliases
    if not (rows[unit[0]].null_count or pa.types.is_floating(rows[unit[0]].type)):
        return rows
    empty = {alias: rows[alias].is_null(nan_is_null=True) for alias in layout.identifiers}
    unplaced = pc.or_(empty["bucket"], empty.get("arm", False))
    keyless = reduce(pc.and_, (empty[alias] for alias in unit), unplaced)
    if not pc.any(keyless).as_py():
        return rows
    _measures(rows.filter(keyless), layout, KEYLESS, row_stats)
    return rows.filter(pc.invert(keyless))


def _with_arm_codes(rows: pa.Table, layout: Layout) -> tuple[pa.Table, list[str]]:
    """Returns the rows with the column ARM_CODE, and the labels that it points into, if the input has arms."""
    if layout.arm is None:
        return rows, []
    codes, arms = labels.encode(column(rows, "arm"))
    return rows.append_column(ARM_CODE, pa.array(codes)), arms


def _arms_where(rows: pa.Table, arms: list[str], test: Callable[[str], object]) -> pa.ChunkedArray | None:
    """Returns which rows have an arm whose label passes the test, or None if no label does."""
    passes = [bool(test(arm)) for arm in arms]
    return pa.array(passes).take(rows[ARM_CODE]) if any(passes) else None


def _lacking(rows: pa.Table, aliases: list[str]) -> pa.ChunkedArray | None:
    """Returns which rows have a null in any of these columns, or None if none can."""
    aliases = [alias for alias in aliases if rows[alias].null_count or pa.types.is_floating(rows[alias].type)]
    return reduce(pc.or_, (rows[alias].is_null(nan_is_null=True) for alias in aliases)) if aliases else None


def _leave_out(rows: pa.Table, which: pa.ChunkedArray | None, kind: str, row_stats: RowStats) -> pa.Table:
    if which is None or not (n_rows := pc.sum(which).as_py()):
        return rows
    merge_into(row_stats.counts, (kind, None), n_rows)
    return rows.filter(pc.invert(which))


def _take_incomplete(rows: pa.Table, arms: list[str], layout: Layout, row_stats: RowStats) -> pa.Table:
    """Leaves out the rows that have no arm, and in a log of users those that lack any key."""
    rows = _leave_out(rows, _arms_where(rows, arms, layout.null_arms.__contains__), "no_arm", row_stats)
    if TIME in rows.column_names:
        rows = _leave_out(rows, _lacking(rows, [TIME]), "no_time", row_stats)
    if not layout.by_user:
        return rows
    by, unit = layout.group_aliases, layout.unit_aliases
    for kind, aliases in (("no_user", ["bucket"]), ("no_group", by)):
        rows = _leave_out(rows, _lacking(rows, aliases), kind, row_stats)
    # A user who met no unit is in the experiment all the same.
    if len(rows):
        hashes, codes = (column(rows, alias).to_numpy() for alias in ("bucket", ARM_CODE))
        row_stats.users.add_rows(hashes, codes, arms, [column(rows, alias) for alias in by])
    return _leave_out(rows, _lacking(rows, unit), "no_unit", row_stats)


def _require_keys(rows: pa.Table, layout: Layout) -> None:
    for alias, source in layout.identifiers.items():
        if (empty := _lacking(rows, [alias])) is not None:
            refuse(empty.to_numpy(), rows, layout, source, "has a null or empty key", "Fill in or remove such rows.")


def _sum_total_arm(rows: pa.Table, arms: list[str], measures: list[Array], row_stats: RowStats) -> None:
    if (called_total := _arms_where(rows, arms, re.compile(TOTAL).match)) is not None:
        which = called_total.to_numpy()
        merge_into(row_stats.sums, TOTAL_ARM, np.array([np.nansum(values[which]) for values in measures]))


def _count_empty(measures: list[Array], layout: Layout, row_stats: RowStats) -> None:
    for metric in layout.metrics:
        used = metric.parts
        if not (empty := reduce(np.logical_or, (np.isnan(measures[index]) for index in used))).any():
            continue
        dropped = layout.drops_empty_rows(metric)
        merge_into(row_stats.counts, ("empty" if dropped else "zero", metric.name), int(empty.sum()))
        if len(used) == 2 and all(layout.measures[index].is_column for index in used):
            other_part = sum(np.nan_to_num(measures[index][empty]) for index in used)
            kind = "half_empty" if dropped else "half_zero"
            merge_into(row_stats.counts, (kind, metric.name), int(np.count_nonzero(other_part)))


def clean(rows: pa.Table, layout: Layout, row_stats: RowStats) -> pa.Table:
    """Valid rows with float measures, NaN where empty. Adds what it saw to `row_stats`."""
    rows = take_notes(rows, row_stats)
    rows, arms = _with_arm_codes(_take_keyless(rows, layout, row_stats).combine_chunks(), layout)
    rows = _take_incomplete(rows, arms, layout, row_stats)
    _require_keys(rows, layout)
    measures = _measures(rows, layout, "rows", row_stats)
    _sum_total_arm(rows, arms, measures, row_stats)
    # The stage has checked the events of a capped metric, and a later phase's sums may take back some of an earlier's.
    for index in {metric.denominator for metric in layout.metrics if not metric.cap} | {layout.exposure}:
        if index is not None and (negative := measures[index] < 0).any():
            fault = f"has a negative denominator ({measures[index][negative.argmax()]:g})"
            refuse(negative, rows, layout, layout.measures[index].name, fault, "Correct or remove such rows.")
    _count_empty(measures, layout, row_stats)

    if TIME in rows.column_names and len(rows):
        for group, sums in daily.summed(rows, column(rows, ARM_CODE), arms, measures, layout):
            merge_into(row_stats.daily, group, sums)

    if SUSPECT in rows.column_names:
        for found in pc.value_counts(rows[SUSPECT].drop_null()).to_pylist():
            merge_into(row_stats.suspects, found["values"], found["counts"])

    out = {name: rows[name] for name in rows.column_names if name not in (ARM_CODE, TIME, SUSPECT)}
    measures = [
        own if one.divisor == 1 else own / one.divisor for own, one in zip(measures, layout.measures, strict=True)
    ]
    out |= {f"m{i}": values for i, values in enumerate(measures)}
    if layout.by_user:
        hashes, n_buckets = column(rows, "bucket").to_numpy(), layout.n_buckets or 0
        out["bucket"] = bucket_of(hashes, n_buckets)
        if arms and len(rows):
            by = [column(rows, alias) for alias in layout.group_aliases]
            row_stats.folds.add_rows(hashes, column(rows, ARM_CODE).to_numpy(), arms, by, measures, n_buckets)
    out |= attribute_numbers(rows, layout, joined=False)
    if layout.variances is not None:
        bad = ~(out[f"a{layout.attributes.index(layout.variances)}"] > 0)
        refuse(bad, rows, layout, layout.variances.source, "is not positive", "Give every row its unit's variance.")
    return pa.table(out | {WEIGHT: np.ones(len(rows), dtype=np.int64)})
