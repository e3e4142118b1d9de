"""One group's cohorts of first exposure, and the weights by which its arms are compared within them.

    weight = (the arm's share of all users) / (its share of the cohort's users)

That is post-stratification: each arm then has the mix of cohorts that all users have. A cohort is a day, or the part of
a day between changes of the split. Cohorts that have the same arms form a set, and a comparison uses the sets that have
both of its arms.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from aurora_spark.checks import sample_ratio
from aurora_spark.checks.changing_split import SPLIT_CHANGE, change_points
from aurora_spark.core.block import Array, ratio
from aurora_spark.core.records import Finding
from aurora_spark.fit.shares import PlannedSplit
from aurora_spark.input import times
from aurora_spark.packing.labels import arm_key
from aurora_spark.wording import counted, listing, setting

# A message describes this many splits, and names this many cohorts.
NAMED = 4


@dataclass(frozen=True, eq=False)
class Cohorts:
    """The users of A arms by the H hours of their first exposures, and the S sets of cohorts that those hours form."""

    arms: list[str]  # labels
    hours: Array  # (H,) when each starts, in microseconds
    clocks: Array  # (H,) the same on the zone's clocks
    users: Array  # (H, A)
    changes: list[int]  # the hours at which the split changes
    starts: Array  # the hours at which a cohort starts
    sets: Array  # (H,) the set of each hour's cohort, or -1 if that is left out
    has_arm: Array  # (S, A)
    weights: Array  # (H, A)
    within: Array  # (H, A) the weights' own part for each cohort
    shares: Array  # (A,) their other part, which is each arm's share of all users
    is_stratified: bool

    @classmethod
    def of(
        cls, arms: list[str], hours: Array, users: Array, zone: str, planned: Sequence[int], only_if_changing: bool
    ) -> Cohorts:
        """Returns the cohorts, which also start at the `planned` times of a change.

        With `only_if_changing`, a group whose split stays the same, as planned and as seen, is one cohort.
        """
        clocks = times.on_clock(hours, zone)
        is_planned = np.diff(np.searchsorted(planned, hours, "right"), prepend=-1) > 0
        is_start = is_planned | (np.diff(clocks // times.DAY, prepend=0) != 0)
        changes = change_points(users, is_start)
        is_start[changes] = True
        if not (is_stratified := bool(changes or planned or not only_if_changing)):
            is_start[1:] = False
        starts, cohort = np.flatnonzero(is_start), np.cumsum(is_start) - 1
        sizes = np.add.reduceat(users, starts)
        # A group with a single arm has nothing to compare, but may serve an A/A test.
        is_kept = np.count_nonzero(sizes, axis=1) >= min(np.count_nonzero(sizes.sum(axis=0)), 2)
        sets = np.full(len(sizes), -1)
        has_arm, numbers = np.unique(sizes[is_kept] > 0, axis=0, return_inverse=True)
        sets[is_kept] = numbers.ravel()
        by_arm = sizes[is_kept].sum(axis=0)
        weights = ratio(sizes.sum(axis=1, keepdims=True) * by_arm, sizes * by_arm.sum(), 0.0)
        within, shares = weights, np.ones(len(arms))
        if is_stratified:
            within, shares = ratio(sizes.sum(axis=1, keepdims=True), sizes, 0.0), ratio(by_arm, by_arm.sum(), 0.0)
        weighting = weights[cohort], within[cohort], shares
        return cls(arms, hours, clocks, users, changes, starts, sets[cohort], has_arm, *weighting, is_stratified)

    def position(self, key: str | None) -> int | None:
        """Returns the position of the arm with this key, or None if the group lacks it."""
        return next((place for place, label in enumerate(self.arms) if arm_key(label) == key), None)

    def _left_out(self, is_left_out: Array, cause: str, subject: str) -> Iterator[Finding]:
        """Yields a note on the cohorts of these hours (H,). It is a warning if they hold most of the users."""
        if n_users := int(self.users[is_left_out].sum()):
            names = [times.as_text(self._start(hour)) for hour in self.starts if is_left_out[hour]]
            message = (
                f"Left out {counted(n_users, 'user')} of {int(self.users.sum()):,}, in {counted(len(names), 'cohort')} "
                f"of first exposure with {cause}: {listing(names, NAMED)}."
            )
            yield Finding("cohorts", subject, n_users, warning=bool(2 * n_users > self.users.sum()), message=message)

    def _start(self, hour: int) -> int:
        """Returns the clock at which a cohort starts, which is midnight for the first of its day."""
        day = self.clocks[hour] // times.DAY
        return int(self.clocks[hour] if hour and self.clocks[hour - 1] // times.DAY == day else day * times.DAY)

    def findings(self) -> Iterator[Finding]:
        """Yields the statement of a changing split, each change, and a note on the cohorts that have only one arm."""
        if self.changes:
            splits = []
            for start, end in pairwise([0, *self.changes, len(self.hours)]):
                shares = self.users[start:end].sum(axis=0) / self.users[start:end].sum()
                splits.append(
                    f"{' / '.join(f'{share:.0%}' for share in shares)} from {times.as_text(self._start(start))}"
                )
            shown = splits if len(splits) <= NAMED else [*splits[: NAMED - 1], f"in the end {splits[-1]}"]
            message = (
                f"The split of new users changed. For {' / '.join(map(repr, self.arms))} it was "
                f"{', then '.join(shown)}. Comparing within cohorts corrects for a ramp, but not for lost users. "
                f"To check for those, {setting('shares')} takes each planned split as GROUP:ARM@DATE=SHARE."
            )
            yield Finding("sample_ratio", "changing_split", len(self.changes), message=message)
            for start, end in pairwise([*self.changes, len(self.hours)]):
                yield Finding(SPLIT_CHANGE, times.as_text(self._start(start)), int(self.users[start:end].sum()))
        yield from self._left_out(self.sets < 0, "only one arm", "one_arm")

    def comparison_findings(
        self, pair: Sequence[int], plan: Sequence[PlannedSplit], keys: Sequence[str]
    ) -> Iterator[Finding]:
        """Yields a note on the cohorts that these two arms do not share, and the check of their split."""
        is_shared = np.append(self.has_arm[:, pair].all(axis=1), True)
        yield from self._left_out(~is_shared[self.sets], "no users in one of these two arms", "not_shared")
        if not plan and self.changes:
            return
        plan = plan or [PlannedSplit(None, dict.fromkeys(keys, 1.0))]
        starts = [0 if start is None else int(np.searchsorted(self.hours, start)) for start, _ in plan]
        checks = []
        for start, end in pairwise(edges := sorted({*starts, *self.changes, len(self.hours)})):
            shares = [split.shares for first, split in zip(starts, plan, strict=True) if first <= start][-1:]
            planned = [one.get(key, 0.0) for one in shares for key in keys]
            control, treated = self.users[start:end, pair].sum(axis=0).astype(int).tolist()
            if sum(planned) and control + treated:
                during = f" from {times.as_text(self._start(start))}" * (len(edges) > 2)
                checks.append(sample_ratio.of_users(control, treated, planned[1] / sum(planned), during))
        yield from [check for check in checks if check.warning][:1] or checks[-1:]
