"""Joins events to their users and sums them, for every group in one scan.

Each pair of an event and one of its user's groups has an outcome. The pairs that count are summed by unit and bucket.
All pairs are also summed over the units, by outcome, day and age, which says what was left out. With times, those of
the experiment are summed by day and fold as well.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from aurora_spark.core.block import Array
from aurora_spark.core.passes import merge_into
from aurora_spark.engines.interface import CLOCK, Relation
from aurora_spark.errors import DataError
from aurora_spark.input.formulas import COUNT_IF
from aurora_spark.input.times import DAY
from aurora_spark.packing.conversion import TIME
from aurora_spark.packing.layout import SUSPECT, Layout
from aurora_spark.packing.row_stats import RowStats
from aurora_spark.packing.user_ids import USER_HASH
from aurora_spark.warehouse.assignments import is_missing, notes_of, without_notes
from aurora_spark.warehouse.packed_keys import Field, PackedKey
from aurora_spark.warehouse.precision import MOMENT
from aurora_spark.warehouse.user_weights import Users

# The outcomes, whose numbers the cells store. A negative one is a measure's bad value. An event is `outside` its
# experiment's time, or `elsewhere` if a column that it shares with the assignments names another group.
OUTCOMES = (
    "now",
    "earlier",
    "unexposed",
    "unplaced",
    "unassigned",
    "no_user",
    "no_time",
    "no_unit",
    "no_arm",
    "no_group",
    "outside",
    "elsewhere",
)
NOW, EARLIER, UNEXPOSED, UNPLACED, UNASSIGNED, NO_USER, NO_TIME, NO_UNIT, NO_ARM, NO_GROUP, OUTSIDE, ELSEWHERE = range(
    len(OUTCOMES)
)
# These outcomes are kinds of row in a `RowStats`. The events of the others are among its rows that were read.
LEFT_OUT = range(UNASSIGNED, OUTSIDE)
# A 64-bit mask tells, for this many measures, which have a value that is not whole.
MASK_BITS = 62
# The grains of the sums, in the order of `Grains`.
BY_UNIT, OVERALL, BY_FOLD = range(3)
# What is summed beside the measures, with the SQL that merges such sums.
TALLIES = {
    "n_rows": "CAST(sum(n_rows) AS BIGINT)",
    "n_repeats": "CAST(sum(n_repeats) AS BIGINT)",
    "weights": "sum(weights)",
    "squares": "sum(squares)",
    "fractions": "bit_or(fractions)",
}
# What divides the overall sums further. A day of another zone can have an age of -1.
DETAILS = PackedKey({"age": Field(16, -1), "lag": Field(6, -31), "lag_fold": Field(6), SUSPECT: Field(16)})


class Timing(NamedTuple):
    """SQL that says whether an event precedes its user's exposure, and whether it is then in the earlier period."""

    precedes: str
    is_earlier: str


def measure_aliases(layout: Layout) -> list[str]:
    """Returns the aliases of the measures."""
    return [f"m{i}" for i in range(len(layout.measures))]


def carried_aliases(layout: Layout) -> list[str]:
    """Returns the aliases of the unit's key, and of the attributes that the events have themselves."""
    own = [f"a{i}" for i, attribute in enumerate(layout.attributes) if not attribute.joined]
    return layout.unit_aliases + own


class Grains(NamedTuple):
    """The kinds of sum that `summed` gives."""

    by_unit: Relation
    overall: Relation
    by_fold: Relation

    @classmethod
    def of(cls, sums: Relation) -> Grains:
        """Returns the rows of sums, split by their grain."""
        return cls._make(sums.where(f"grain = {grain}") for grain in (BY_UNIT, OVERALL, BY_FOLD))


@dataclass(frozen=True, eq=False)
class EventSums:
    """The sums, and what the driver knows of them."""

    by_unit: Relation
    overall: Relation
    by_fold: Relation
    layout: Layout
    users: Users
    row_stats: RowStats
    n_rows: Array  # (outcomes, strata) pairs, of the users who have a stratum
    moments: Array  # (3, strata) the sums of 1, the weight and its square, over the pairs that count now
    whole: frozenset[int]  # the measures that are whole in every event
    by_day: pa.Table  # `n_rows` and `n_repeats` by `outcome`, `stratum` and `day_number`

    @classmethod
    def of(cls, sums: Grains, layout: Layout, users: Users) -> EventSums:
        """Returns the sums with their tallies. Raises a DataError for a bad value."""
        row_stats, n_strata = RowStats.empty(), len(users.strata)
        tally = sums.overall.group(["outcome", "stratum", "day_number", SUSPECT, *notes_of(sums.overall)], **TALLIES)
        tally = without_notes(tally.to_arrow(), row_stats)
        outcome, stratum, n_rows, n_repeats, weights, squares, fractions = (
            tally[name].fill_null(-1 if name == "stratum" else 0).to_numpy()
            for name in ("outcome", "stratum", *TALLIES)
        )
        if (outcome < 0).any():
            raise DataError(
                f"The column {layout.measures[-1 - outcome[outcome < 0].max()].name!r} has an infinite value, or a "
                "negative one in a denominator. Correct or remove such rows."
            )
        # An event that counts for several groups is one row. So is one that lacks a key.
        for number, n_events in enumerate(np.bincount(outcome, n_rows - n_repeats, len(OUTCOMES)).astype(int).tolist()):
            merge_into(row_stats.counts, (OUTCOMES[number] if number in LEFT_OUT else "rows", None), n_events)
        suspect = tally[SUSPECT].fill_null(-1).to_numpy()
        for number in np.unique(suspect[(suspect >= 0) & (outcome == NOW)]).tolist():
            row_stats.suspects[number] = int((n_rows - n_repeats)[suspect == number].sum())

        pairs, moments, is_placed = np.zeros((len(OUTCOMES), n_strata)), np.zeros((n_strata, 3)), stratum >= 0
        np.add.at(pairs, (outcome[is_placed], stratum[is_placed]), n_rows[is_placed])
        counts = is_placed & (outcome == NOW)
        np.add.at(moments, stratum[counts], np.array([n_rows, weights, squares]).T[counts])
        mask = int(np.bitwise_or.reduce(fractions[counts]))
        whole = frozenset(i for i in range(min(len(layout.measures), MASK_BITS)) if not mask >> i & 1)
        return cls(
            *sums, layout, users, row_stats, pairs, moments.T, whole, tally.filter(tally["day_number"].is_valid())
        )

    def cells(self, outcome: int) -> Relation:
        """Returns one period's sums under the layout's aliases. A set of cohorts has K bucket labels of its own."""
        values = [*carried_aliases(self.layout), *measure_aliases(self.layout)]
        rows = self.by_unit.where(f"outcome = {outcome}").select(*values, "stratum", "fold")
        return rows.join(self.users.strata, ["stratum"]).select(
            *self.layout.group_aliases, *values, "arm", bucket="first_label + fold"
        )


def with_day(events: Relation, zone: str) -> Relation:
    """Returns converted rows with their `event_day` in a zone, as days since 1970. It is null if they have no time."""
    kept, clock = [*events.types], TIME if TIME in events.types else "NULL"
    if TIME in kept and zone != "UTC":
        events, clock = events.with_clock(zone), CLOCK
    return events.select(*kept, event_day=f"CAST(floor({clock} / {DAY}e0) AS INTEGER)")


def _checked(events: Relation, layout: Layout) -> Relation:
    """Adds what can be told of an event alone, so that it is not worked out again for each of its groups."""
    # A count is whole, finite and not negative.
    counts = {i for i, one in enumerate(layout.measures) if one.aggregate and one.aggregate.function == COUNT_IF}
    given = {i: f"m{i}" for i, measure in enumerate(layout.measures) if measure.source is not None and i not in counts}
    sizes = {metric.denominator for metric in layout.metrics} | {layout.exposure}
    faults = [(is_missing(alias, events), NO_UNIT) for alias in layout.unit_aliases]
    for i, alias in given.items():
        faults.append((f"abs({alias}) > {sys.float_info.max!r}" + f" OR {alias} < 0" * (i in sizes), -1 - i))
    fractions = (f"CASE WHEN {alias} % 1 <> 0 THEN {2**i} ELSE 0 END" for i, alias in given.items() if i < MASK_BITS)
    events = with_day(events, layout.time_zone)
    return events.select(
        *events.types,
        fault=f"CASE {' '.join(f'WHEN {test} THEN {outcome}' for test, outcome in faults)} END",
        fractions=f"CAST({' + '.join(fractions) or 0} AS BIGINT)",
    )


def _joined(
    events: Relation, by: list[str], users: Users, labels: pa.Table | None
) -> tuple[Relation, list[tuple[str, int]]]:
    """Returns the pairs, and the tests for the outcomes of those events that lack a key.

    The events of a log have a group of their own, which these `labels` number. They meet only that group's users.
    """
    tests = [(f"{USER_HASH} IS NULL", NO_USER), *[(f"{TIME} IS NULL", NO_TIME)] * (TIME in events.types)]
    if labels is None:
        for alias in (alias for alias in by if f"own_{alias}" in events.types and f"value_{alias}" in users.rows.types):
            values = users.assignments.arm_columns([alias])[f"value_{alias}"].unique().drop_null()
            known = pa.table({f"own_{alias}": values, f"known_{alias}": values})
            events = events.join(known, [f"own_{alias}"], "left")
        return events.join(users.rows, [USER_HASH], "left"), tests
    tests += [(is_missing(alias, events), NO_GROUP) for alias in by]
    if "arm" in events.types:
        events = events.join(labels.drop_columns("group_number"), [*by, "arm"], "left")
    if not by:
        return events.join(users.rows, [USER_HASH], "left"), tests
    events = events.join(labels.group_by([*by, "group_number"]).aggregate([]), by, "left")
    return events.join(users.rows, [USER_HASH, "group_number"], "left"), tests


def _outcome(pairs: Relation, tests: list[tuple[str, int]], timing: Timing) -> str:
    if "arm_number" in pairs.types:
        tests.append((f"arm_number IS NULL AND NOT coalesce({timing.precedes} AND {timing.is_earlier}, FALSE)", NO_ARM))
    tests += [("exposed IS NULL", UNASSIGNED), ("stratum IS NULL", UNPLACED)]
    shared = (name.removeprefix("known_") for name in pairs.types if name.startswith("known_"))
    tests += [(f"known_{alias} <> value_{alias}", ELSEWHERE) for alias in shared]
    tests.append((f"{timing.precedes} AND NOT ({timing.is_earlier})", UNEXPOSED))
    if MOMENT in pairs.types:
        bounds = {"starts_at": f"{MOMENT} < starts_at", "ends_at": f"{MOMENT} >= ends_at"}
        tests += [
            (f"{test} AND NOT ({timing.precedes})", OUTSIDE) for name, test in bounds.items() if name in pairs.types
        ]
    whens = " ".join(f"WHEN {test} THEN {outcome}" for test, outcome in tests)
    return f"CASE {whens} WHEN fault IS NOT NULL THEN fault WHEN {timing.precedes} THEN {EARLIER} ELSE {NOW} END"


def _stratum(pairs: Relation) -> str:
    """Returns the SQL for the stratum of the phase in which an event lies, if it counts, and otherwise its user's."""
    breaks = [name for name in pairs.types if name.startswith("break_") and MOMENT in pairs.types]
    steps = (f" + CASE WHEN outcome = {NOW} AND {MOMENT} >= {name} THEN phase_step ELSE 0 END" for name in breaks)
    return f"CAST(stratum{''.join(steps)} AS INTEGER)"


def _copies(has_times: bool) -> pa.Table:
    """Returns each grain that the pairs of each `period` go into. Those that do not count have the period UNEXPOSED."""
    grains = {NOW: [BY_UNIT, OVERALL, *[BY_FOLD] * has_times], EARLIER: [BY_UNIT, OVERALL], UNEXPOSED: [OVERALL]}
    rows = np.array([(period, grain) for period, own in grains.items() for grain in own], np.int32)
    return pa.table([*rows.T], ["period", "grain"])


def summed(
    events: Relation,
    layout: Layout,
    users: Users,
    labels: pa.Table | None,
    timing: Timing,
    probed: Callable[[Relation], Relation] = lambda pairs: pairs,
    by_day: bool = False,
) -> Relation:
    """Returns the sums of events with the layout's aliases, hashed users and float measures. `labels` are a log's own.

    Those BY_FOLD have an `age` only if it is zero. The others have the bucket for their `fold`. Those BY_UNIT have a
    `day_number` only if asked for `by_day`. In the earlier period that is the day of first exposure, since only then
    is it known that an event counts. The OVERALL sums are also divided by those of the DETAILS that
    the `probed` pairs have.
    """
    pairs, tests = _joined(_checked(events, layout), layout.group_aliases, users, labels)
    carried, notes = carried_aliases(layout), notes_of(events)
    given = [alias for alias in measure_aliases(layout) if alias in events.types]
    pairs = probed(pairs.select(*pairs.types, outcome=_outcome(pairs, tests, timing)))
    age = f"CASE WHEN outcome = {NOW} THEN event_day - exposed_day END"
    of_pair = {"age": age} | {name: name for name in DETAILS.fields if name in pairs.types}
    kept = ["outcome", "weight", "fractions", *notes]
    terms = {"is_repeat": "CASE WHEN NOT is_first THEN 1 END"} | {f"weighted_{one}": f"{one} * weight" for one in given}
    pairs = pairs.select(
        *kept,
        *("fold", "event_day", "exposed_day", *carried),
        period=f"CASE WHEN outcome IN ({NOW}, {EARLIER}) THEN outcome ELSE {UNEXPOSED} END",
        phase_stratum=_stratum(pairs),
        overall_details=DETAILS.packed(of_pair),
        overall_sample="sampled",
        **terms,
    )
    unit_day = f"CASE WHEN outcome = {NOW} THEN event_day ELSE exposed_day END" if by_day else "NULL"
    is_new, newcomer = f"grain = {BY_FOLD} AND event_day = exposed_day", DETAILS.packed({"age": "0"})
    has_bucket = f"grain = {BY_UNIT} OR period = {NOW}"
    keys = {
        "stratum": "phase_stratum",
        "fold": f"CASE WHEN grain = {BY_FOLD} THEN fold WHEN {has_bucket} THEN fold % {layout.n_buckets} END",
        "day_number": f"CASE WHEN grain = {BY_UNIT} THEN {unit_day} ELSE event_day END",
        "details": f"CASE WHEN grain = {OVERALL} THEN overall_details WHEN {is_new} THEN {newcomer} END",
        "sampled": f"CASE WHEN grain = {OVERALL} THEN overall_sample END",
        **{alias: f"CASE WHEN grain = {BY_UNIT} THEN {alias} END" for alias in carried},
    }
    # Every pair has a period. For an inner join, Spark would work out the outcome once more to test that.
    copies = pairs.join(_copies(TIME in events.types), ["period"], "left").select(*kept, *terms, "grain", **keys)
    sums = copies.group(
        ["grain", "outcome", *keys, *notes],
        n_rows="count(*)",
        n_repeats="count(is_repeat)",
        weights="sum(weight)",
        squares="sum(weight * weight)",
        fractions="bit_or(fractions)",
        **{alias: f"coalesce(sum(weighted_{alias}), 0)" for alias in given},
    )
    counted = {alias: "weights" for alias in measure_aliases(layout) if alias not in given}
    return sums.select(*(name for name in sums.types if name != "details"), **DETAILS.unpacked("details"), **counted)
