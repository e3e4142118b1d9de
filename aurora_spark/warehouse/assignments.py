"""Reduces a table of assignments to one row for each user and group, with the user's arm and first exposure.

Only counts reach the driver: by group and arm, and then by hour.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from aurora_spark.core.passes import merge_into
from aurora_spark.errors import DataError
from aurora_spark.packing import labels
from aurora_spark.packing.census import check_limits
from aurora_spark.packing.conversion import TIME
from aurora_spark.packing.grouping import Group, group_value
from aurora_spark.packing.intake import Intake
from aurora_spark.packing.layout import Layout
from aurora_spark.packing.rows import take_notes
from aurora_spark.pipeline.input_table import Relation
from aurora_spark.read.delimited import NOTE
from aurora_spark.wording import setting

# The slot of a user's hash. A fit finds its bucket there.
USER = "bucket"
# The driver holds a row for each arm of each group. A table with more has a column of ids in one of those roles.
MOST_ARMS = 200_000


class Arm(NamedTuple):
    """One arm of one group, under its commonest spelling. `row` is a row of the labels that has the group's values."""

    group: Group
    label: str
    row: int


def is_missing(slot: str, rows: Relation) -> str:
    """Returns the SQL that says whether a key is null or NaN."""
    return f"({slot} IS NULL OR isnan({slot}))" if rows.types[slot] in ("float", "double") else f"{slot} IS NULL"


def notes_of(rows: Relation) -> list[str]:
    """Returns the name of the column of a reader's notes, if the rows have one."""
    return [NOTE] if NOTE in rows.types else []


def without_notes(counted: pa.Table, intake: Intake) -> pa.Table:
    """Returns `take_notes` for rows that were grouped, with their count in `n_rows`."""
    if NOTE not in counted.column_names:
        return counted
    notes = counted.filter(counted[NOTE].is_valid())
    take_notes(notes.take(np.repeat(np.arange(len(notes)), notes["n_rows"].to_numpy())), intake)
    return counted.filter(counted[NOTE].is_null())


def _count_labels(rows: Relation, slots: Sequence[str], intake: Intake) -> pa.Table:
    keys, flags = [*slots, *notes_of(rows)], {"no_user": f"{USER} IS NULL", "no_time": f"{TIME} IS NULL"}
    rows = rows.select(*keys, **flags, n_rows="n_rows" if "n_rows" in rows.types else "1")
    counted = rows.group([*keys, *flags], n_rows="CAST(sum(n_rows) AS BIGINT)").to_arrow(MOST_ARMS + 1)
    if len(counted) > MOST_ARMS:
        raise DataError(f"There are over {MOST_ARMS:,} groups and arms. Check {setting('by')} and {setting('arm')}.")
    return without_notes(counted, intake)


@dataclass(frozen=True, eq=False)
class Assignments:
    """`labels` gives each spelling of a group and an arm the group's number, and a position among the `arms`."""

    rows: Relation
    labels: pa.Table
    arms: list[Arm]
    intake: Intake

    @classmethod
    def of(cls, rows: Relation, layout: Layout) -> Assignments:
        """Returns those of rows with the slots of the groups, the arm, USER and TIME. It scans them once.

        A row may stand for several, which it then counts in `n_rows`.
        """
        by, intake = layout.group_slots, Intake.empty()
        counted = _count_labels(rows, [*by, "arm"], intake)
        spellings: dict[Group, dict[str, Counter[str]]] = {}
        usable: dict[tuple[Group, str], list[int]] = {}
        for row, found in enumerate(counted.select(["arm", "no_user", "no_time", "n_rows"]).to_pylist()):
            group, label = tuple(group_value(counted[slot][row]) for slot in by), labels.label(found["arm"])
            found |= {"no_arm": label in layout.null_arms, "no_group": any(v is None or v != v for v in group)}
            kind = next((kind for kind in ("no_arm", "no_user", "no_group", "no_time") if found[kind]), "rows")
            merge_into(intake.counts, (kind, None), found["n_rows"])
            if kind == "rows":
                key = labels.arm_key(label)
                spellings.setdefault(group, {}).setdefault(key, Counter())[label] += found["n_rows"]
                usable.setdefault((group, key), []).append(row)

        arms: list[Arm] = []
        places: list[tuple[int, int, int]] = []
        for number, group in enumerate(sorted(spellings)):
            check_limits((), spellings[group], layout)
            for key in labels.natural_order(spellings[group]):
                own = spellings[group][key]
                rows_of_arm = usable[group, key]
                arms.append(Arm(group, min(own, key=lambda text: (-own[text], text.swapcase())), len(places)))
                places += [(row, number, len(arms) - 1) for row in rows_of_arm]
        chosen, group_numbers, arm_numbers = np.array(places, np.int32).reshape(-1, 3).T
        table = counted.select([*by, "arm"]).take(chosen)
        table = table.append_column("group_number", pa.array(group_numbers))
        return cls(rows, table.append_column("arm_number", pa.array(arm_numbers)), arms, intake)

    def by_user(self) -> Relation:
        """Returns USER, `group_number`, `arm_number` and `exposed`. A user in several arms has `is_mixed` set."""
        return (
            self.rows.where(f"{USER} IS NOT NULL AND {TIME} IS NOT NULL")
            .join(self.labels, self.labels.column_names[:-2])
            .group([USER, "group_number"], low="min(arm_number)", high="max(arm_number)", exposed=f"min({TIME})")
            .select(USER, "group_number", "exposed", arm_number="low", is_mixed="low <> high")
        )
