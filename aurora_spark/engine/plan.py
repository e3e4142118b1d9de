"""Turns the census into tasks, one per group, treated arm and metric, and pieces into their blocks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Container, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, Block, block_size, contrast, ratio
from aurora_spark.core.problem import Problem
from aurora_spark.errors import DataError, SettingsError
from aurora_spark.packing import covariates, labels
from aurora_spark.packing.census import Census
from aurora_spark.packing.layout import Layout
from aurora_spark.packing.pieces import Group, Piece
from aurora_spark.settings import Settings
from aurora_spark.wording import listing, setting


class Task(NamedTuple):
    number: int
    group: Group
    arm_key: str | None
    arm: str | None
    metric_index: int
    metric: str
    treated_share: float


class GroupPlan(NamedTuple):
    problem: Problem
    encoders: list[covariates.Encoder]
    tasks: list[Task]


@dataclass(frozen=True)
class Plan:
    """`control` is None for ready-made replicates."""

    groups: dict[Group, GroupPlan]
    control: str | None
    known_variances: bool

    @property
    def tasks(self) -> list[Task]:
        return [task for group in self.groups.values() for task in group.tasks]

    def blocks(self, piece: Piece, wanted: Container[int]) -> Iterator[tuple[Task, slice, Block]]:
        """Each wanted task's blocks, with their span of the piece's units."""
        problem, encoders, tasks = self.groups[piece.group]
        n_units, n_buckets = len(piece.ids), len(problem.buckets)
        place = {bucket: j for j, bucket in enumerate(problem.buckets)}
        buckets = [place[bucket] for bucket in piece.buckets]
        side = covariates.design(encoders, piece.attributes, n_units)
        variances = piece.attributes[-1].values if self.known_variances else None

        def aligned(values: Array, arms: list[str | None], span: slice) -> Array:
            part = values[:, :, span]
            out = np.zeros((len(arms), n_buckets, part.shape[2]))
            for row, arm in enumerate(arms):
                if arm in piece.arms:
                    out[row, buckets] = part[piece.arms.index(arm)]
            return out

        size = block_size(n_buckets)
        for task in (task for task in tasks if task.number in wanted):
            arms: list[str | None] = [""] if self.control is None else [self.control, task.arm_key]
            for span in (slice(start, start + size) for start in range(0, n_units, size)):
                top, bottom = (aligned(values, arms, span) for values in piece.metrics[task.metric_index])
                # The split is the same for every metric, so the first one checks it.
                exposure = None if task.metric_index else piece.exposure
                block = Block(
                    z=contrast(ratio(top, bottom)),
                    ids=piece.ids[span],
                    covariates=side[:, span],
                    cells=None if self.control is None else (top, bottom),
                    exposure=None if exposure is None else aligned(exposure, arms, span),
                    variances=None if variances is None else variances[span],
                )
                yield task, span, block


def arm_spellings(census: Census) -> dict[str, list[str]]:
    """Each arm's spellings, the most used first."""
    rows: Counter[str] = Counter()
    for group in census.groups.values():
        rows.update({text: int(count) for text, count in group.spellings.items()})
    spellings: dict[str, list[str]] = {}
    for text in sorted(rows, key=lambda text: (-rows[text], text.swapcase())):
        spellings.setdefault(labels.arm_key(text), []).append(text)
    return spellings


def _find_arm(given: object, arms: dict[str, str]) -> str | None:
    key = labels.arm_key(labels.label(given))
    return next((one for one in (key, {"0": "false", "1": "true"}.get(key)) if one in arms), None)


def _control(settings: Settings, arms: dict[str, str], source: str) -> str:
    wanted = ["control", 0] if settings.control is None else [settings.control]
    found = listing(labels.natural_order(arms.values()))
    for given in wanted:
        if (key := _find_arm(given, arms)) is not None:
            return key
    raise DataError(
        f"The column {source!r} has no control arm {wanted[0]!r}. It has {found}. Name one with {setting('control')}."
    )


def require_treated_arm(census: Census, layout: Layout) -> None:
    """Effects need one. An A/A test does not."""
    arms = [spellings[0] for spellings in arm_spellings(census).values()]
    if layout.arm is not None and len(arms) == 1:
        raise DataError(f"The column {layout.arm!r} holds only the control arm, {listing(arms)}. Add a treated arm.")


def _shares(settings: Settings, arms: dict[str, str]) -> dict[str | None, float]:
    shares = {_find_arm(arm, arms): share for arm, share in settings.shares.items()}
    if shares and not shares.keys() >= arms.keys():
        absent = listing(name for key, name in arms.items() if key not in shares)
        raise SettingsError(f"{setting('shares')} gives no planned share for {absent}. Give one for every arm.")
    return shares


def make_plan(census: Census, layout: Layout, settings: Settings) -> Plan:
    if census.errors:
        raise DataError(min(census.errors))
    if not census.groups:
        cause = (
            f"No input rows pass {setting('where')} {settings.where!r}" if settings.where else "The input has no rows"
        )
        raise DataError(f"{cause}: it is empty of values for {listing(layout.unit)}. Check the input.")
    for group in census.groups.values():
        group.check(layout)
    if all(len(group.buckets) < 2 for group in census.groups.values()):
        only = next(iter(next(iter(census.groups.values())).buckets))
        raise DataError(
            f"The column {layout.bucket!r} has a single bucket, {only!r}{' per group' * bool(layout.by)}. "
            f"Aurora needs at least two: split users into random buckets, or check {setting('bucket')}."
        )
    arms = {key: spellings[0] for key, spellings in arm_spellings(census).items()}
    control = None if layout.arm is None else _control(settings, arms, layout.arm)
    shares = _shares(settings, arms)
    everywhere = [key for key in arms if key != control]

    groups, number = {}, 0
    for key in sorted(census.groups):
        group = census.groups[key]
        treated: list[str | None] = [None]
        if control is not None:
            # A group with control rows alone still gets its rows, under the treated arm if there is just one.
            own = labels.natural_order({labels.arm_key(text) for text in group.spellings} - {control})
            treated = [*own] or [everywhere[0] if len(everywhere) == 1 else None]
        tasks = []
        for arm in treated:
            share = shares.get(arm, 1) / (shares.get(arm, 1) + shares.get(control, 1))
            for index, metric in enumerate(layout.metrics):
                tasks.append(Task(number, key, arm, None if arm is None else arms[arm], index, metric.name, share))
                number += 1
        encoders = [
            covariates.Encoder.learn(attribute.name, tally, group.units)
            for attribute, tally in zip(layout.covariates, group.attributes, strict=False)
        ]
        names = tuple(name for encoder in encoders for name in encoder.names)
        buckets = tuple(labels.natural_order(group.buckets))
        problem = Problem(group.units, buckets, names, settings.level, settings.seed)
        groups[key] = GroupPlan(problem, encoders, tasks)
    return Plan(groups, control, layout.variances is not None)
