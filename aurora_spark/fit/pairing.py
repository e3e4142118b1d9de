"""Turns a group's bucket labels into the K buckets of a comparison.

Labels are paired if the arms share them, and nested in the arms if each belongs to one. Either way an arm's labels are
dealt in order into the K buckets, like cards. Every cell is a random share of users, so any such deal is as good as
another.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from aurora_spark.core.block import Array, Sums
from aurora_spark.core.records import Finding
from aurora_spark.fit.shares import PlannedSplit
from aurora_spark.fit.survey import Design
from aurora_spark.lifts.dimensions import Breakdown
from aurora_spark.lifts.timeline import Timeline
from aurora_spark.packing.grouping import Group
from aurora_spark.packing.labels import natural_order
from aurora_spark.packing.layout import Layout
from aurora_spark.packing.metrics import Metric
from aurora_spark.packing.profile import too_many_buckets
from aurora_spark.packing.row_stats import RowStats
from aurora_spark.settings import DEFAULT_BUCKETS, MAX_BUCKETS
from aurora_spark.wording import setting

# Rows by arm key, then by bucket label.
CellVolumes = Mapping[str, Mapping[str, float]]

# Arms still own their labels if under this share of each one's rows lie under another's.
STRAY_ROWS = 0.01
# With this many rows for each label, a label that an arm lacks is not lacking by chance.
AMPLE_ROWS = 10
# Buckets count as equal if the largest is within this factor of the smallest.
EQUAL_WITHIN = 1.1


class Weighting(NamedTuple):
    """How a comparison's sums were weighted."""

    scales: Array  # (A,) the factors that turn each arm's denominators into Kish's effective ones
    design_effect: float  # the larger of the arms' factors by which unequal weights raise a variance
    whole: frozenset[int]  # the measures that were whole numbers before they were weighted


@dataclass(frozen=True, eq=False)
class Pairing:
    """How bucket labels go into the K buckets of a comparison, for each of its A arms, control first."""

    buckets: tuple[str, ...]
    places: tuple[dict[str, int], ...]  # for each arm, the bucket of each label
    traffic: Array  # (A, K) each cell's planned share of the group's traffic
    design: Design
    findings: tuple[Finding, ...]
    users: Array | None = None  # (A, K) each cell's count of users, if they were counted
    weighting: Weighting | None = None


class Exposures(Protocol):
    """What the warehouse stage knows of the users whose events it has summed."""

    @property
    def users(self) -> Mapping[Group, Mapping[str, float]]:
        """Each group's count of users by arm label, of which some may have no events."""

    @property
    def row_stats(self) -> RowStats:
        """The counts of the events' rows."""

    @property
    def statement(self) -> str | None:
        """A sentence on how the arms are compared, or None if that is by the planned split."""

    @property
    def last_day(self) -> int | None:
        """The last day on which the input has events, or None if they have no times."""

    @property
    def is_running(self) -> bool:
        """Whether a table of experiments shows any group as going on after the `last_day`."""

    def pair(self, group: Group, arms: Sequence[str | None], planned: Pairing, plan: Sequence[PlannedSplit]) -> Pairing:
        """Returns a comparison's pairing, from the one that its planned split alone would give."""

    def in_metric(self, group: Group, arms: Sequence[str | None], metric: Metric, paired: Pairing) -> Pairing:
        """Returns a comparison's pairing for one metric, which the next three methods take."""

    def folds(self, group: Group, arms: Sequence[str | None], metric: Metric, paired: Pairing) -> Sums:
        """Returns a comparison's sums (2, F) over all units."""

    def timeline(self, group: Group, arms: Sequence[str], metric: Metric, paired: Pairing) -> Timeline | None:
        """Returns a comparison's sums over time, or None if its events have no times."""

    def breakdowns(self, group: Group, arms: Sequence[str], metric: Metric, paired: Pairing) -> list[Breakdown]:
        """Returns a comparison's sums by the values of each dimension."""

    def n_users(self, group: Group, arms: Sequence[str | None], metric: Metric) -> list[int]:
        """Returns how many users of each arm count in a comparison, with no weights."""

    def of_metric(self, group: Group, arms: Sequence[str | None], metric: str) -> Iterator[Finding]:
        """Yields what must be said of one comparison's cap and window."""

    def findings(self) -> Iterator[tuple[Group | None, str | None, Finding]]:
        """Yields what must be said of each group or of the whole run, with any metric that it is about."""


def _is_ample(rows: Mapping[str, float]) -> bool:
    return sum(rows.values()) >= AMPLE_ROWS * len(rows)


def nested_labels(cells: CellVolumes) -> dict[str, list[str]] | None:
    """Each arm's own labels, or None if arms share labels. An arm too small to own one has none."""
    labels = natural_order({label for rows in cells.values() for label in rows})
    owner = {label: max(sorted(cells), key=lambda arm: cells[arm].get(label, 0)) for label in labels}
    nested = {arm: [label for label in labels if owner[label] == arm] for arm in cells}
    all_rows = sum(sum(rows.values()) for rows in cells.values())
    for arm, rows in cells.items():
        strays = sum(n for label, n in rows.items() if owner[label] != arm)
        if strays > STRAY_ROWS * (sum(rows.values()) if nested[arm] else all_rows):
            return None
    return nested if sum(map(bool, nested.values())) > 1 else None


def nesting(
    cells: CellVolumes, widest: Mapping[str, Sequence[str]] | None, alone: bool
) -> Mapping[str, Sequence[str]] | None:
    """Returns each arm's own labels, or None if arms share labels.

    Unlike `nested_labels`, it allows for a group with few rows, in which labels may be missing or lie apart by chance.
    Such a group follows `widest`, the labels of the group that has the most, if it fits them.
    """
    if all(map(_is_ample, cells.values())):
        return nested_labels(cells)
    if widest is not None and all(set(rows) <= set(widest.get(arm, ())) for arm, rows in cells.items()):
        return widest
    repeats = sum(sum(rows.values()) - len(rows) for rows in cells.values())
    return nested_labels(cells) if alone or repeats >= AMPLE_ROWS else None


def _deal(labels: Sequence[str], n_buckets: int) -> dict[str, int]:
    return {label: position % n_buckets for position, label in enumerate(labels)}


def _n_nested_buckets(fewest: int, asked: int | None) -> int:
    """Returns the number of buckets for nested labels: one for each of the smaller arm's labels, up to any `asked`.

    If none is asked and the labels are many, it is about the default, with as many labels in each bucket.
    """
    return min(fewest, asked) if asked else fewest // max(fewest // DEFAULT_BUCKETS, 1)


def _nested_findings(counts: Sequence[int], n_buckets: int, n_strays: float, shares_given: bool) -> Iterator[Finding]:
    done = "paired" if counts[0] == counts[1] == n_buckets else "merged"
    message = (
        f"Each bucket belongs to one arm: {counts[0]:,} to the control and {counts[1]:,} to this one. They were {done} "
        f"into {n_buckets}{'' if shares_given else ', and their counts are taken for the planned split'}."
    )
    yield Finding("buckets", "owned", float(n_buckets), message=message)
    if n_buckets == 1:
        message = (
            "One arm has a single bucket, so nothing shows its noise. Split that arm's users into more buckets, or "
            f"give rows of users with {setting('user')}."
        )
        yield Finding("buckets", "single", warning=True, message=message)
    if n_strays:
        message = f"{n_strays:,.0f} rows lie in a bucket of another arm, and count for their own. Check their labels."
        yield Finding("buckets", "stray_rows", n_strays, warning=True, message=message)


def pair(
    cells: CellVolumes,
    arms: Sequence[str | None],
    nested: Mapping[str, Sequence[str]] | None,
    shares: Mapping[str, float],
    layout: Layout,
) -> Pairing:
    """The pairing of some of a group's `arms`. `nested` is the group's `nesting`, and `shares` are those given."""
    rows = [cells.get(arm, {}) if arm is not None else {} for arm in arms]
    every = natural_order(map(str, range(layout.n_buckets or 0)) if layout.user else set().union(*cells.values()))
    own = [nested.get(arm or "", ()) for arm in arms] if nested else []
    findings: list[Finding] = []
    if own and all(own):
        n_buckets = _n_nested_buckets(min(map(len, own)), layout.n_buckets)
        buckets, dealt = tuple(map(str, range(n_buckets))), [_deal(labels, n_buckets) for labels in own]
        strays = sum(
            n for seen, mine in zip(rows, dealt, strict=True) for label, n in seen.items() if label not in mine
        )
        findings += _nested_findings([*map(len, own)], n_buckets, strays, bool(shares))
    else:
        n_buckets = min(layout.n_buckets or (DEFAULT_BUCKETS if nested else len(every)), len(every))
        if n_buckets > MAX_BUCKETS:
            raise too_many_buckets(every, layout)
        buckets, common = (
            tuple(every if n_buckets == len(every) else map(str, range(n_buckets))),
            _deal(every, n_buckets),
        )
        # A label that an arm lacks is a cell of zeros, unless the arm plainly has no such bucket.
        dealt = [
            {label: common[label] for label in seen} if _is_ample(seen) and not (seen and layout.user) else common
            for seen in rows
        ]
        if n_buckets < len(every):
            message = f"{len(every):,} buckets were merged into {n_buckets}."
            findings.append(Finding("buckets", "folded", float(n_buckets), message=message))

    weights = shares or ({arm: float(len(labels)) for arm, labels in nested.items()} if nested else {})
    planned = [weights.get(arm or "") or 1.0 for arm in arms]
    whole = sum(weights.values() if nested and not shares else (weights.get(arm, 1.0) for arm in cells))
    sizes = np.array(
        [np.bincount([*mine.values()], minlength=n_buckets) if mine else np.zeros(n_buckets) for mine in dealt]
    )
    traffic = sizes / np.maximum(sizes.sum(axis=1, keepdims=True), 1) * np.array(planned)[:, None] / whole
    places = tuple(_deal(every, n_buckets) | mine for mine in dealt)
    equal = bool((traffic.max(axis=1) <= EQUAL_WITHIN * traffic.min(axis=1)).all())
    design = Design(planned[-1] / sum(planned), bool(weights), equal, layout.user is not None)
    return Pairing(buckets, places, traffic, design, tuple(findings))
