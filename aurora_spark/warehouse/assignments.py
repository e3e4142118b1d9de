"""Reduces a table of assignments to one row for each user and group, with the user's arm and first exposure.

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
from aurora_spark.packing.profile import MAX_ARMS, check_limits
from aurora_spark.packing.row_stats import RowStats
from aurora_spark.packing.rows import take_notes
from aurora_spark.packing.user_ids import USER_HASH, hash_ids
from aurora_spark.warehouse.experiments import Experiments, Schedule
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


def _commonest(spellings: Counter[T]) -> T:
    return min(spellings, key=lambda one: (-spellings[one], str(one).swapcase()))


def _longs(values: Sequence[int | None]) -> pa.Array:
    return pa.array(values, pa.int64())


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
        names, schedules = {_commonest(own): name for name, own in of_groups.items()}, {}
        for number, (group, name) in enumerate(sorted(names.items())):
            check_limits((), of_arms[name], layout)
            keys = labels.natural_order(of_arms[name])
            spelt = [spelling for key in keys for _, spelling in usable[name, key]]
            schedules[group], label_row = experiments.schedule(group, keys), len(places) + spelt.index(group)
            for key in keys:
                arms.append(Arm(group, _commonest(of_arms[name][key]), label_row))
                places += [(row, number, len(arms) - 1) for row, _ in usable[name, key]]
        chosen, group_numbers, arm_numbers = np.array(places, np.int32).reshape(-1, 3).T
        table = counted.select([*by, "arm"]).take(chosen).append_column("group_number", pa.array(group_numbers))
        spellings = {group: [*of_groups[name]] for group, name in names.items()}
        return cls(
            rows, table.append_column("arm_number", pa.array(arm_numbers)), arms, spellings, schedules, row_stats
        )

    def arm_columns(self, shared: Collection[str]) -> dict[str, pa.Array]:
        """Returns what each arm's events are tested against, of which a column that no arm needs is absent.

        They are `starts_at`, `ends_at`, each break_N, and value_ALIAS with the hash of each `shared` column.
        """
        schedules = [one for one in self.schedules.values() for _ in one.ends]
        columns = {
            "starts_at": _longs([one.start for one in schedules]),
            "ends_at": _longs([end for one in self.schedules.values() for end in one.ends]),
        }
        breaks = [one.breaks for one in schedules]
        for n in range(max(map(len, breaks))):
            columns[f"break_{n}"] = _longs([own[n] if n < len(own) else None for own in breaks])
        named = self.labels.take([arm.row for arm in self.arms])
        columns |= {f"value_{alias}": hash_ids(named[alias], respelt=True) for alias in shared}
        return {name: values for name, values in columns.items() if values.null_count < len(values)}

    def by_user(self, respelt: bool, shared: Collection[str]) -> Relation:
        """Returns a row for each user and group.

        It has USER_HASH, `exact_id`, `group_number`, `exposed`, `latest`, the first `arm_number`, and the
        `arm_columns`. A user who was in several arms `is_mixed`, and also `is_tied` if none came first. Rows from an
        arm's end on assign nobody. With `respelt`, USER_HASH is the hash that an id's spellings share, and `is_respelt`
        marks a user who has several.
        """
        columns, arm = self.arm_columns(shared), self.labels["arm_number"].to_numpy()
        groups = self.labels["group_number"].to_numpy()
        places = self.labels.append_column("place", pa.array(arm - arm[np.searchsorted(groups, groups)]))
        if has_ends := "ends_at" in columns:
            places = places.append_column("ends_at", columns["ends_at"].take(arm))
        rows = self.rows.where(f"{USER_HASH} IS NOT NULL AND {TIME} IS NOT NULL").join(
            places, self.labels.column_names[:-2]
        )
        rows = rows.where(f"coalesce({TIME} < ends_at, TRUE)") if has_ends else rows
        key = RESPELT if respelt and RESPELT in rows.types else USER_HASH
        # A time and a place in one number give the arm of the first row, which SQL's own functions leave open on a tie.
        merged = {
            "first_low": f"min({TIME} * {MAX_ARMS} + place)",
            "first_high": f"max(place - {TIME} * {MAX_ARMS})",
            "exposed": f"min({TIME})",
            "latest": f"max({TIME})",
            "low": "min(arm_number)",
            "high": "max(arm_number)",
            "first_arm": "min(arm_number - place)",
        }
        ids = {"exact_id": USER_HASH, "is_respelt": "FALSE"}
        if key == RESPELT:
            merged |= {
                "low_id": f"min({USER_HASH})",
                "high_id": f"max({USER_HASH})",
                "is_plain": f"bool_or({USER_HASH} = {key})",
            }
            ids = {"exact_id": f"CASE WHEN is_plain THEN {key} ELSE low_id END", "is_respelt": "low_id <> high_id"}
        place = f"first_low - exposed * {MAX_ARMS}"
        users = rows.group([key, "group_number"], **merged).select(
            "group_number",
            "exposed",
            "latest",
            **ids,
            arm_number=f"CAST(first_arm + {place} AS INTEGER)",
            in_several="low <> high",
            is_tied=f"{place} <> first_high + exposed * {MAX_ARMS}",
            **{USER_HASH: key},
        )
        if columns:
            users = users.join(
                pa.table(columns | {"arm_number": np.arange(len(self.arms), dtype=np.int32)}), ["arm_number"]
            )
        # The users of an arm that has ended are often given another, and their events no longer count by then.
        is_mixed = "in_several AND coalesce(latest < ends_at, TRUE)" if has_ends else "in_several"
        return users.select(*(name for name in users.types if name != "in_several"), is_mixed=is_mixed)
