"""Numbers the groups and arms of a table of assignments, and brings each user's rows together.

Only counts reach the driver: by group and arm, and then by hour.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from aurora_spark.core.passes import merge_into
from aurora_spark.engines.interface import Relation
from aurora_spark.errors import DataError
from aurora_spark.input.delimited.parser import NOTE
from aurora_spark.packing import labels
from aurora_spark.packing.conversion import TIME
from aurora_spark.packing.grouping import Group, group_value
from aurora_spark.packing.layout import Layout
from aurora_spark.packing.profile import check_limits
from aurora_spark.packing.row_stats import RowStats
from aurora_spark.packing.rows import take_notes
from aurora_spark.packing.user_ids import USER_HASH, hash_ids
from aurora_spark.warehouse.arm_rules import NEVER, ArmRules
from aurora_spark.warehouse.experiments import Experiments, Schedule
from aurora_spark.warehouse.first_exposures import MERGES, FirstExposures
from aurora_spark.wording import setting

T = TypeVar("T")

# Where the ids are text, the column with this alias has the hash that all spellings of an id share.
RESPELT = "respelt"
# The driver holds a row for each arm of each group. A table with more has a column of ids in one of those roles.
MOST_ARMS = 200_000


class Arm(NamedTuple):
    """One arm of one group, each under its commonest spelling. `row` is a row of the labels that has the group's."""

    group: Group
    label: str
    row: int


def is_missing(alias: str, rows: Relation) -> str:
    """Returns the SQL that says whether a key is null or NaN."""
    return f"({alias} IS NULL OR isnan({alias}))" if rows.types[alias] in ("float", "double") else f"{alias} IS NULL"


def notes_of(rows: Relation) -> list[str]:
    """Returns the name of the column of a reader's notes, if the rows have one."""
    return [NOTE] if NOTE in rows.types else []


def without_notes(counted: pa.Table, row_stats: RowStats) -> pa.Table:
    """Returns `take_notes` for rows that were grouped, with their count in `n_rows`."""
    if NOTE not in counted.column_names:
        return counted
    notes = counted.filter(counted[NOTE].is_valid())
    take_notes(notes.take(np.repeat(np.arange(len(notes)), notes["n_rows"].to_numpy())), row_stats)
    return counted.filter(counted[NOTE].is_null())


def _count_labels(rows: Relation, aliases: Sequence[str], row_stats: RowStats) -> pa.Table:
    keys, flags = [*aliases, *notes_of(rows)], {"no_user": f"{USER_HASH} IS NULL", "no_time": f"{TIME} IS NULL"}
    rows = rows.select(*keys, **flags, n_rows="n_rows" if "n_rows" in rows.types else "1")
    counted = rows.group([*keys, *flags], n_rows="CAST(sum(n_rows) AS BIGINT)").to_arrow(MOST_ARMS + 1)
    if len(counted) > MOST_ARMS:
        raise DataError(f"There are over {MOST_ARMS:,} groups and arms. Check {setting('by')} and {setting('arm')}.")
    return without_notes(counted, row_stats)


def commonest(spellings: Counter[T]) -> T:
    """Returns the spelling with the greatest count. A tie goes to lower case."""
    return min(spellings, key=lambda one: (-spellings[one], str(one).swapcase()))


@dataclass(frozen=True, eq=False)
class Assignments:
    """The rows that assign users to arms, and what the driver knows of their groups and arms.

    `labels` gives each spelling of a group and an arm the group's number, and a position among the `arms`. `spellings`
    has those of each group, and `schedules` says when its events count.
    """

    rows: Relation
    labels: pa.Table
    arms: list[Arm]
    spellings: dict[Group, list[Group]]
    schedules: dict[Group, Schedule]
    row_stats: RowStats

    @classmethod
    def of(cls, rows: Relation, layout: Layout, experiments: Experiments) -> Assignments:
        """Returns the assignments in these rows, which it scans once.

        The rows have the groups' aliases, the arm, USER_HASH and TIME. A row may stand for several, which it then
        counts in `n_rows`.
        """
        by, row_stats = layout.group_aliases, RowStats.empty()
        counted = _count_labels(rows, [*by, "arm"], row_stats)
        of_groups: dict[tuple[str, ...], Counter[Group]] = {}
        of_arms: dict[tuple[str, ...], dict[str, Counter[str]]] = {}
        usable: dict[tuple[tuple[str, ...], str], list[tuple[int, Group]]] = {}
        for row, found in enumerate(counted.select(["arm", "no_user", "no_time", "n_rows"]).to_pylist()):
            group, label = tuple(group_value(counted[alias][row]) for alias in by), labels.label(found["arm"])
            found |= {"no_arm": label in layout.null_arms, "no_group": any(v is None or v != v for v in group)}
            kind = next((kind for kind in ("no_arm", "no_user", "no_group", "no_time") if found[kind]), "rows")
            merge_into(row_stats.counts, (kind, None), found["n_rows"])
            if kind == "rows":
                name, key = labels.group_key(group), labels.arm_key(label)
                of_groups.setdefault(name, Counter())[group] += found["n_rows"]
                of_arms.setdefault(name, {}).setdefault(key, Counter())[label] += found["n_rows"]
                usable.setdefault((name, key), []).append((row, group))

        arms: list[Arm] = []
        places: list[tuple[int, int, int]] = []
        names, schedules = {commonest(own): name for name, own in of_groups.items()}, {}
        for number, (group, name) in enumerate(sorted(names.items())):
            check_limits((), of_arms[name], layout)
            keys = labels.natural_order(of_arms[name])
            spelt = [spelling for key in keys for _, spelling in usable[name, key]]
            schedules[group], label_row = experiments.schedule(group, keys), len(places) + spelt.index(group)
            for key in keys:
                arms.append(Arm(group, commonest(of_arms[name][key]), label_row))
                places += [(row, number, len(arms) - 1) for row, _ in usable[name, key]]
        chosen, group_numbers, arm_numbers = np.array(places, np.int32).reshape(-1, 3).T
        table = counted.select([*by, "arm"]).take(chosen).append_column("group_number", pa.array(group_numbers))
        spellings = {group: [*of_groups[name]] for group, name in names.items()}
        return cls(
            rows, table.append_column("arm_number", pa.array(arm_numbers)), arms, spellings, schedules, row_stats
        )

    def rules(self, shared: Collection[str]) -> ArmRules:
        """Returns the arms' rules, for events that have the group columns with these aliases too."""
        named = self.labels.take([arm.row for arm in self.arms])
        names = {alias: hash_ids(named[alias], respelt=True).fill_null(0).to_numpy() for alias in shared}
        return ArmRules.of(self.schedules.values(), names)

    def by_user(self, reduction: FirstExposures, respelt: bool) -> Relation:
        """Returns a row of USERS for each user and group. Rows from an arm's end on assign nobody.

        With `respelt`, USER_HASH is the hash that an id's spellings share.
        """
        arms, keys = self.labels.drop_columns("group_number"), self.labels.column_names[:-2]
        rows, ends = self.rows.where(f"{USER_HASH} IS NOT NULL AND {TIME} IS NOT NULL"), reduction.rules.end
        if (ends == NEVER).all():
            rows = rows.join(arms, keys)
        else:
            arms = arms.append_column("ends_at", pa.array(ends[arms["arm_number"].to_numpy()]))
            rows = rows.join(arms, keys).where(f"{TIME} < ends_at")
        ids = (
            {USER_HASH: RESPELT, "exact_id": USER_HASH} if respelt and RESPELT in rows.types else {USER_HASH: USER_HASH}
        )
        rows = rows.select("arm_number", *reduction.dimensions, **ids, exposed=TIME, latest=TIME)
        return rows.by_user(MERGES, reduction.reduced, reduction.columns)
