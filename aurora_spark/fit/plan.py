"""Turns the input's profile into tasks, one per group, treated arm and metric, and pieces into their blocks."""

from __future__ import annotations

from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, Block, Sums, block_size, contrast, ratio
from aurora_spark.core.problem import Problem, Weights
from aurora_spark.errors import DataError
from aurora_spark.fit import pairing
from aurora_spark.fit.arms import Arms
from aurora_spark.fit.explaining import Column
from aurora_spark.lifts.rollup.segments import Segmentation
from aurora_spark.packing import covariates, grids
from aurora_spark.packing.grouping import Group
from aurora_spark.packing.labels import natural_order
from aurora_spark.packing.layout import EXPLAINING, Layout
from aurora_spark.packing.metrics import Metric
from aurora_spark.packing.pieces import Piece
from aurora_spark.packing.profile import GroupProfile, Profile
from aurora_spark.packing.row_counts import row_counts
from aurora_spark.settings import Settings
from aurora_spark.wording import listing, setting


class Task(NamedTuple):
    """One group, treated arm and metric to fit.

    `arm_keys` are those of its blocks' arms, control first. None stands for an arm with no rows. In an A/A test, `deal`
    (2, k, K) sends the control's buckets to two arms, and `split` numbers that deal.
    """

    number: int
    group: Group
    arm_keys: tuple[str | None, ...]
    arm: str | None
    metric_index: int
    metric: str
    pairing: pairing.Pairing
    problem: Problem
    deal: Array | None = None
    split: int = 0
    per_user: bool = False
    n_users: float = 0.0  # those of all the group's arms who count in the metric, if they were counted

    @property
    def traffic(self) -> Array:
        """The denominators (A, K) of a total, before any weighting: its cells' users, or their shares of traffic."""
        paired = self.pairing
        traffic = paired.users if self.per_user and paired.users is not None else paired.traffic
        return traffic * np.array([[arm is not None] for arm in self.arm_keys])


class GroupPlan(NamedTuple):
    """A group's tasks, and how it reads its units' attributes. Each mapping is by their positions in a piece."""

    encoders: dict[int, covariates.Encoder]
    segmentations: dict[int, Segmentation]
    explaining: dict[int, Column]
    tasks: list[Task]

    @classmethod
    def of(cls, layout: Layout, group: GroupProfile) -> GroupPlan:
        """Returns a group's plan, with no tasks yet."""
        plan = cls({}, {}, {}, [])
        for at, (attribute, tally) in enumerate(
            zip(layout.covariates + layout.segments, group.attributes, strict=False)
        ):
            if attribute.role == "covariate":
                plan.encoders[at] = covariates.Encoder.learn(attribute.name, tally, group.units)
            elif attribute.role == "segment":
                in_order = {text: tally[text] for text in natural_order(tally)}
                plan.segmentations[at] = Segmentation.learn(attribute.name, in_order, group.units)
            elif attribute.role == EXPLAINING:
                plan.explaining[at] = Column.learn(attribute.name, tally, group.units)
        return plan


def _targets(piece: Piece, task: Task, period: int) -> Array:
    """For each cell of the piece's grids, the cell of the task's blocks that it goes into, or -1."""
    targets = np.full((piece.n_periods, len(piece.arms), len(piece.buckets)), -1)
    for row, (arm, places) in enumerate(zip(task.arm_keys, task.pairing.places, strict=True)):
        if arm in piece.arms:
            first = row * len(task.pairing.buckets)
            targets[period, piece.arms.index(arm)] = [first + places[b] if b in places else -1 for b in piece.buckets]
    return targets.ravel()


def _cells(task: Task, span: slice, targets: Array, grid: grids.Grid) -> Array:
    """(A, K, n) a grid's sums for some units."""
    return grids.fold(grid, targets, task.pairing.traffic.size, span).reshape(*task.pairing.traffic.shape, -1)


def _sums(piece: Piece, task: Task, span: slice, targets: Array) -> Sums:
    """Returns a task's numerators and denominators (A, K, n) for a span of a piece's units.

    A total's denominator is its cell's users, or its share of the traffic, so that its ratio stands for all.
    """
    (top, bottom), paired = piece.metrics[task.metric_index], task.pairing
    numerator = _cells(task, span, targets, top)
    if task.problem.factor != 1:
        numerator *= task.problem.factor
    if bottom is not None:
        sums = Sums(numerator, _cells(task, span, targets, bottom))
    else:
        sums = Sums(numerator, np.repeat(task.traffic[..., None], numerator.shape[-1], axis=-1))
    for values in sums if paired.weighting else ():
        values *= paired.weighting.scales[:, None, None]  # type: ignore[union-attr]
    return sums


def _dealt(deal: Array, block: Block) -> Block:
    cells = Sums(*(deal @ one[0] for one in block.arms))
    before = None if block.before is None else Sums(*(deal @ one[0] for one in block.before))
    return replace(block, z=contrast(ratio(*cells)), cells=cells, before=before, exposure=None)


@dataclass(frozen=True)
class Plan:
    """A run's tasks by group, and the batches in which they are fitted.

    `places` gives each task that is fitted with others the number of their batch, and its own position in it. A batch
    has the number of its first task. A task that has no place is a batch of its own.
    """

    groups: dict[Group, GroupPlan]
    known_variances: bool
    places: Mapping[int, tuple[int, int]] = field(default_factory=dict)

    def explaining(self, task: Task) -> list[Column]:
        """Returns the columns that may explain a task's effects."""
        return [*self.groups[task.group].explaining.values()]

    def batch_of(self, task: Task) -> int:
        """Returns the number of a task's batch."""
        return self.places[task.number][0] if task.number in self.places else task.number

    @property
    def tasks(self) -> list[Task]:
        return [task for group in self.groups.values() for task in group.tasks]

    def without_before(self) -> Plan:
        """Returns the plan whose tasks ignore any earlier period."""

        def plain(task: Task) -> Task:
            return task._replace(problem=replace(task.problem, has_before=False))

        return replace(
            self, groups={key: one._replace(tasks=[*map(plain, one.tasks)]) for key, one in self.groups.items()}
        )

    def blocks(self, piece: Piece, wanted: Container[int]) -> Iterator[tuple[Task, slice, Block]]:
        """Yields the blocks of each task of the `wanted` batches, with their span of the piece's units."""
        (encoders, segmentations, explaining, tasks), given = self.groups[piece.group], piece.attributes
        side = covariates.design([*encoders.values()], [given[at] for at in encoders], len(piece.ids))
        segments = np.array(
            [one.number(given[at].values, given[at].categories or []) for at, one in segmentations.items()]
        )
        attributes = np.array([one.attribute(given[at]) for at, one in explaining.items()], dtype=float)
        variances = piece.attributes[-1].values if self.known_variances else None
        for task in (task for task in tasks if self.batch_of(task) in wanted):
            now, *earlier = map(partial(_targets, piece, task), range(piece.n_periods))
            size = block_size(len(task.pairing.buckets))
            # The split is the same for every metric, so the first one checks it.
            exposure = None if task.metric_index else piece.exposure
            for span in (slice(start, start + size) for start in range(0, len(piece.ids), size)):
                sums = _sums(piece, task, span, now)
                block = Block(
                    z=contrast(ratio(*sums)),
                    ids=piece.ids[span],
                    covariates=side[:, span],
                    cells=sums if len(task.arm_keys) == 2 else None,
                    exposure=None if exposure is None else _cells(task, span, now, exposure),
                    variances=None if variances is None else variances[span],
                    before=_sums(piece, task, span, earlier[0]) if earlier else None,
                    segments=segments[:, span] if segmentations else None,
                    groups=np.full(sums.numerator.shape[-1], self.places[task.number][1])
                    if task.number in self.places
                    else None,
                    attributes=attributes[:, span] if explaining else None,
                )
                yield task, span, block if task.deal is None else _dealt(task.deal, block)


def check_profile(profile: Profile, layout: Layout, settings: Settings) -> None:
    """Raises a DataError for input that no plan can be made for."""
    if profile.errors:
        raise DataError(min(profile.errors))
    profile.settle_totals(layout)
    if not profile.groups:
        if left_out := [finding.message for _, finding in row_counts(profile.row_stats) if finding.warning]:
            raise DataError(f"No input rows are left. {left_out[0]}")
        cause = (
            f"No input rows pass {setting('where')} {settings.where!r}" if settings.where else "The input has no rows"
        )
        lacking = f": it is empty of values for {listing(layout.unit)}" * bool(layout.unit)
        raise DataError(f"{cause}{lacking}. Check the input.")
    for group in profile.groups.values():
        group.check(layout)
    if all(len(group.buckets) < 2 for group in profile.groups.values()):
        if layout.user:
            raise DataError(
                f"The column {layout.user!r} has too few users to fill two buckets. Check {setting('user')}."
            )
        only = min(next(iter(profile.groups.values())).buckets)
        raise DataError(
            f"The column {layout.bucket!r} has a single bucket, {only!r}{' per group' * bool(layout.by)}. "
            f"Aurora needs at least two: split users into random buckets, or check {setting('bucket')}."
        )


def _folds(
    task: Task, metric: Metric, profile: Profile, periods: Sequence[pairing.Exposures | None]
) -> tuple[Sums, Sums | None]:
    """Returns a comparison's sums by fold in each period, from the stage's exposures or else from the log's rows."""
    group, arms, paired = task.group, task.arm_keys, task.pairing
    of_log, found = [profile.row_stats.folds, profile.earlier.folds][: len(periods)], []
    for exposures, sums in zip(periods, of_log, strict=True):
        if exposures is None:
            found.append(sums.of_comparison(group, arms, metric, paired.traffic, min(one.n_folds for one in of_log)))
        else:
            scales = 1 if paired.weighting is None else paired.weighting.scales[:, None]
            found.append(Sums(*(values * scales for values in exposures.folds(group, arms, metric, paired))))
    return found[0], found[1] if len(found) > 1 else None


def _n_users(group: Group, exposures: pairing.Exposures, paired: pairing.Pairing, in_metric: pairing.Pairing) -> float:
    """Returns the users of all arms who count in a metric. Under a ramp, only the cohorts with both arms do."""
    assert paired.users is not None and in_metric.users is not None
    n_users = sum(exposures.users[group].values())
    if paired.weighting is not None:
        n_users = float(ratio(paired.users.sum(), paired.traffic.sum(), 0.0))
    return n_users * float(ratio(in_metric.users.sum(), paired.users.sum(), 0.0))


def make_plan(
    profile: Profile,
    layout: Layout,
    arms: Arms,
    settings: Settings,
    periods: Sequence[pairing.Exposures | None],
) -> Plan:
    """Returns the plan for an input whose profile `check_profile` has passed.

    The experiment and any earlier period are the `periods`, each with its exposures if the stage has summed it.
    """
    exposures, has_before = periods[0], len(periods) > 1
    ordered = {key: profile.groups[key] for key in sorted(profile.groups)}
    widest = pairing.nested_labels(max(ordered.values(), key=lambda one: sum(map(len, one.cells.values()))).cells)
    groups: dict[Group, GroupPlan] = {}
    common = Problem(
        0,
        (),
        (),
        settings.level,
        settings.seed,
        has_before=has_before,
        sequential=bool(settings.sequential),
        has_units=bool(layout.unit),
    )
    number = 0
    for key, group in ordered.items():
        groups[key] = GroupPlan.of(layout, group)
        names = tuple(name for encoder in groups[key].encoders.values() for name in encoder.names)
        nested = None if layout.user else pairing.nesting(group.cells, widest, len(ordered) == 1)
        comparisons = [*arms.comparisons(group.cells)]
        for arm_keys in comparisons:
            paired = pairing.pair(group.cells, arm_keys, nested, arms.shares.fixed(key), layout)
            if exposures is not None:
                paired = exposures.pair(key, arm_keys, paired, arms.shares.splits(key))
            paired = replace(
                paired, design=paired.design._replace(n_comparisons=len(comparisons) * len(layout.metrics))
            )
            arm = arms.name(arm_keys[1]) if len(arm_keys) == 2 else None
            problem = replace(common, n_units=group.units, buckets=paired.buckets, covariates=names)
            for index, metric in enumerate(layout.metrics):
                own = replace(problem, factor=metric.factor, is_total=layout.is_total(metric))
                if weights := paired.weighting:
                    own = replace(own, weights=Weights(weights.design_effect, metric.numerator in weights.whole))
                own_pairing = paired if exposures is None else exposures.in_metric(key, arm_keys, metric, paired)
                task = Task(number, key, arm_keys, arm, index, metric.name, own_pairing, own, per_user=metric.per_user)
                if exposures is not None:
                    task = task._replace(n_users=_n_users(key, exposures, paired, own_pairing))
                if layout.user and len(arm_keys) == 2:
                    folds, earlier_folds = _folds(task, metric, profile, periods)
                    overall = metric.overall and _folds(task, metric.as_overall, profile, periods)
                    own = replace(own, folds=folds, earlier_folds=earlier_folds, overall_folds=overall)
                    task = task._replace(problem=own)
                groups[key].tasks.append(task)
                number += 1
    return Plan(groups, layout.variances is not None)
