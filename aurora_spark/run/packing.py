"""The second step of a run, which reads its rows once, checks them, and packs them into arrays."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace

from aurora_spark.engines.interface import Packed, Relation
from aurora_spark.fit import design, earlier
from aurora_spark.fit.arms import Arms
from aurora_spark.fit.pairing import Exposures
from aurora_spark.fit.plan import Plan, check_profile, make_plan
from aurora_spark.fit.source import Source
from aurora_spark.input.column_types import SAMPLED_ROWS
from aurora_spark.input.files.listing import blaming_changes, require_unchanged
from aurora_spark.methods.registry import Estimator, choose
from aurora_spark.packing import suspects
from aurora_spark.packing.layout import Layout
from aurora_spark.run.opening import Inputs
from aurora_spark.settings import Settings
from aurora_spark.warehouse.cells.store import CellStore
from aurora_spark.warehouse.event_tables import INPUT, prefix
from aurora_spark.wording import Spelling, as_keyword

log = logging.getLogger("aurora_spark")


@dataclass(frozen=True)
class PackedInput:
    """Checked and packed rows, which are ready for any number of fits.

    `before` holds the same users' earlier rows. `spelling` names settings in warnings.
    """

    settings: Settings
    spelling: Spelling
    source: Source
    before: Source | None
    packed: Packed
    arms: Arms
    plan: Plan

    @property
    def n_units(self) -> int:
        """The number of units in all groups."""
        return sum(group.units for group in self.packed.profile.groups.values()) if self.packed.layout.unit else 0

    def suited(self, estimator: Estimator) -> Estimator:
        """Returns the estimator, or the plain one if there are no units, whose effects could teach each other."""
        return estimator if self.packed.layout.unit else choose(Settings(method="aggregate"))

    @property
    def controls(self) -> list[str | None]:
        """The names of the arms that are some group's control."""
        return [*map(self.arms.name, design.controls_used(self.arms, self.plan))]

    def release(self) -> None:
        """Frees the packed rows."""
        self.packed.release()


def _source(inputs: Inputs, rows: Relation, layout: Layout, exposures: Exposures | None = None) -> Source:
    attributes, notes = (None, []) if inputs.attributes is None else inputs.attributes.keyed_for(rows)
    of_tables = []
    for name, events in inputs.events.tables.items():
        of_filter = suspects.of_filter(events.table, events.settings.where, events.layout.bucket, SAMPLED_ROWS)
        found = *events.table.notes, *of_filter
        of_tables += [one._replace(message=one.message and prefix(name) + one.message) for one in found]
    return Source(rows, layout, inputs.record, (*inputs.notes, *of_tables, *notes), exposures, attributes)


def _earlier_source(inputs: Inputs, rows: Relation, layout: Layout, exposures: Exposures | None = None) -> Source:
    if inputs.earlier is None:
        return Source(rows, layout, exposures=exposures)
    table = inputs.earlier.table
    return Source(rows, layout, {**table.record, "where": inputs.before_where}, table.notes, exposures)


@contextmanager
def sources(inputs: Inputs, cells: Mapping[str, CellStore] | None = None) -> Iterator[tuple[Source, Source | None]]:
    """Gives the experiment's source and any earlier period's, which must be packed within this context."""
    if inputs.stage is not None:
        with inputs.stage.run(cells or {}) as (now, summed):
            yield _source(inputs, *now), summed and _earlier_source(inputs, *summed)
        return
    before = None
    if inputs.earlier is not None:
        with earlier.naming_the_period():
            untimed = replace(inputs.earlier, settings=replace(inputs.earlier.settings, time=None, until=None))
            before = _earlier_source(inputs, untimed.rows(), untimed.layout)
    yield _source(inputs, inputs.events.tables[INPUT].rows(), inputs.events.layout), before


def _planned(packed: Packed, source: Source, before: Source | None, settings: Settings) -> tuple[Arms, Plan]:
    """Checks what packing has learnt of the rows, and returns their arms and the plan of their tasks."""
    profile, layout, exposures = packed.profile, packed.layout, source.exposures
    check_profile(profile, layout, settings)
    if before is not None:
        earlier.check_row_stats(profile.earlier, before.layout)
        if before.exposures is not None:
            profile.earlier.replace_counts(before.exposures.row_stats)
    if exposures is not None:
        profile.row_stats.replace_counts(exposures.row_stats)
        profile.take_arms(exposures.users)
    arms = Arms.of(profile, layout, settings)
    return arms, make_plan(profile, layout, arms, settings, [one.exposures for one in (source, before) if one])


def pack(inputs: Inputs, spelling: Spelling = as_keyword, cells: Mapping[str, CellStore] | None = None) -> PackedInput:
    """Reads, checks and packs the rows. Any `cells` stand for the first days of the events.

    A run that keeps cells, or whose experiment is still running, is one of many looks. So it is sequential, unless the
    settings say otherwise.
    """
    settings = inputs.settings
    with blaming_changes(*inputs.listings), sources(inputs, cells) as (source, before):
        packed = source.relation.pack(source.layout, settings, before, source.attributes)
    if settings.sequential is None:
        is_running = source.exposures is not None and source.exposures.is_running
        settings = replace(settings, sequential=bool(cells) or is_running)
    try:
        require_unchanged(inputs.listings)
        arms, plan = _planned(packed, source, before, settings)
    except BaseException:
        packed.release()
        raise
    found = PackedInput(settings, spelling, source, before, packed, arms, plan)
    units = f"{found.n_units:,} units from " * bool(packed.layout.unit)
    log.info("Packed %s%s rows", units, f"{packed.profile.row_stats.counts['rows', None]:,}")
    return found
