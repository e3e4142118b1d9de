"""What `diagnostics` says of the input as a whole."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial, reduce

import numpy as np

from aurora_spark.checks import changing_split
from aurora_spark.core.block import Array, Block
from aurora_spark.core.passes import Pass, merge
from aurora_spark.core.records import Finding
from aurora_spark.engines.interface import Packed
from aurora_spark.fit.plan import Plan
from aurora_spark.input.formulas import aggregate
from aurora_spark.packing import keys
from aurora_spark.packing.grouping import Group
from aurora_spark.packing.layout import LISTED
from aurora_spark.packing.suspects import of_suspect
from aurora_spark.text.nouns import Noun
from aurora_spark.wording import counted


def _among(ids: Array, block: Block) -> list[int]:
    return block.ids[np.isin(block.ids, ids)].tolist()


def _damaged_keys(packed: Packed, plan: Plan) -> Iterator[Finding]:
    """Yields the warnings of keys that merge or split units and groups.

    Only an input with untidy keys pays for a pass, which looks for their tidy twins.
    """
    suspects: keys.Suspects = reduce(merge, (group.suspects for group in packed.profile.groups.values()), {})
    yield from keys.merged_keys(suspects)
    yield from keys.split_keys("group", packed.profile.groups)
    if twins := keys.tidy_twins(suspects):
        search = Pass(partial(_among, np.array([*twins], dtype=np.uint64)))
        found = packed.scan(plan, {group.tasks[0].number: search for group in plan.groups.values()})
        present = [twins[one] for ids in found.values() for one in ids]
        yield from keys.split_keys("unit", [*suspects[keys.UNTIDY, ""].keys, *present])


def of_columns(packed: Packed, plan: Plan) -> Iterator[Finding]:
    """Notes and warnings on the keys and the measures."""
    yield from _damaged_keys(packed, plan)
    for measure in dict.fromkeys(packed.layout.measures):
        if measure.divisor != 1:
            message = f"{measure.source!r} is in millionths, and was divided by {measure.divisor:,.0f}."
            yield Finding("input", "micros", message=message)
    yield from (Finding("input", "exposure", message=note) for note in packed.layout.notes)


def of_metrics(packed: Packed) -> Iterator[tuple[str, Finding]]:
    """Yields a warning for each metric whose SQL passes over some rows, and a note if its units do not add up."""
    layout, (one_unit, many) = packed.layout, Noun.of(packed.layout.unit)
    for metric in (metric for metric in layout.metrics if metric.overall and layout.unit):
        message = (
            f"A user counts once for each {one_unit}, and once overall. So the {many}' effects do not add up to the "
            "overall one, and no sum, contribution, rate or mix is given."
        )
        yield metric.name, Finding("converters", "do_not_add_up", message=message)
    for position, n_rows in sorted(packed.profile.row_stats.suspects.items()):
        for metric in layout.metrics:
            parts = (layout.measures[index].name for index in metric.parts)
            if any((one := aggregate(name)) and one.sql in layout.suspects[position].texts for name in parts):
                yield metric.name, of_suspect(layout.suspects[position], n_rows)


def of_group(packed: Packed, key: Group) -> Iterator[Finding]:
    """Yields a group's count of units that have no attributes, and a warning if its split changed over the days."""
    group, layout = packed.profile.groups[key], packed.layout
    if layout.has_attributes:
        listed = group.attributes[layout.attributes.index(LISTED)]
        n_absent = group.units - (0 if listed is None else int(listed.n))
        is_most = 2 * n_absent > group.units
        message = (
            f"The table of attributes has no row for {n_absent:,} of the {counted(group.units, 'unit')}, whose "
            f"attributes are taken to be missing.{' Check that both tables use the same ids.' * is_most}"
        )
        yield Finding("attributes", "units_without", n_absent, warning=is_most, message=message if n_absent else None)
    if daily := packed.profile.row_stats.daily.get(key):
        arms = (arm for arm in sorted(group.cells) if arm in daily)
        yield from changing_split.of_volume({arm: {n: day.volume for n, day in daily[arm].items()} for arm in arms})
