"""One pass that settles the verdicts of a batch's tasks, and describes their units as a whole and by segment."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from aurora_spark.core.block import Array, Block, cached, ratio
from aurora_spark.core.groups import Groups
from aurora_spark.core.passes import Pass
from aurora_spark.core.problem import Problem
from aurora_spark.core.records import Finding
from aurora_spark.core.sampling import Sample
from aurora_spark.lifts.overall import Jackknife
from aurora_spark.lifts.overall_sums import control_variate
from aurora_spark.lifts.raw_lift import raw_lifts
from aurora_spark.lifts.rollup import differences, distribution, drawing, naming, sample, tally
from aurora_spark.lifts.rollup.differences import Difference
from aurora_spark.lifts.rollup.distribution import GROUP_QUANTILES, SEGMENT_QUANTILES, Draws
from aurora_spark.lifts.rollup.rows import Figures
from aurora_spark.lifts.rollup.sample import Drawn
from aurora_spark.lifts.rollup.segments import BY_FIFTHS, MAX_VALUES, OTHERS, Parts, Segmentation, Sizes
from aurora_spark.lifts.rollup.tally import Amounts, Ranked, Totals
from aurora_spark.lifts.rollup.verdicts import DOWN, UP, Judge, ranks_within
from aurora_spark.methods.base import LiftModel, Lifts
from aurora_spark.methods.explaining.split import Split
from aurora_spark.methods.grouped import GroupedModel
from aurora_spark.text.answer import OWN_CALLS
from aurora_spark.text.nouns import Noun
from aurora_spark.wording import counted

# A prior for each segment takes as long as the whole fit. So of more columns that may explain the effects than this,
# only as many get one, from those that are shown to explain most.
DESCRIBED_COLUMNS = 3


class Rules(NamedTuple):
    """The settings that the roll-up follows."""

    threshold: float
    fdr: float
    covariates: tuple[str, ...] = ()
    noun: Noun = Noun()
    n_explaining: int = 0  # the last of each task's columns, whose values are in a block's `attributes`


class Statistics(NamedTuple):
    """The sums of one column's segments. Without a model there are only `totals`."""

    totals: Totals
    ranked: Ranked | None = None
    drawn: Sample | None = None


class Rolled(NamedTuple):
    """The result of the pass. `notes` holds each task's findings that have a message, and `rows` all the others."""

    judge: Judge | None
    notes: list[list[Finding]]
    rows: pd.DataFrame


@dataclass(frozen=True, eq=False)
class RollUp:
    """The roll-up of a batch's tasks.

    `adjusted` gives a block as the `model` reads it. `columns` holds each task's segmentations. `splits` has the units
    that each column which explains a task's effects sets apart, by its position, the first in rank first. With no
    model, or for a task whose lifts are not `trusted` (G,), each segment gets only its overall lift.
    """

    problems: Sequence[Problem]
    sizes: Sizes
    columns: Sequence[Sequence[Segmentation]]
    splits: Sequence[Mapping[int, Split]]
    adjusted: Callable[[Block], Block]
    model: LiftModel | None
    trusted: Array
    rules: Rules

    @cached
    def parts(self) -> list[Parts]:
        """The segments of each column. The fifths come first, and their sample also stands for the whole task."""
        return [Parts.of([BY_FIFTHS] * len(self.problems)), *map(Parts.of, zip(*self.columns, strict=True))]

    @cached
    def described(self) -> Array:
        """The mask (1 + C, G) says which of the `parts` get more than their sizes and overall lifts, in each task."""
        found = np.ones((len(self.parts), len(self.problems)), dtype=bool)
        if self.rules.n_explaining > DESCRIBED_COLUMNS:
            found[-self.rules.n_explaining :] = False
            for task, splits in enumerate(self.splits):
                found[[1 + column for column in splits][:DESCRIBED_COLUMNS], task] = True
        return found

    def _values(self, block: Block, groups: Groups) -> Iterator[Array]:
        """Yields for each column the position (N,) of each unit's value among those of its task."""
        yield from () if block.segments is None else block.segments
        for column, row in enumerate(() if block.attributes is None else block.attributes, -self.rules.n_explaining):
            by_task = zip(self.columns, groups.spans, strict=True)
            yield np.concatenate(
                [own[column].of_attribute(row[span]) for own, span in by_task if span.stop > span.start]
            )

    def as_pass(self) -> Pass:
        """Returns the pass, whose result is `Rolled`."""
        return Pass(self._summarise, self._solve, bulky=True)

    def _inclusion(self, part: int, groups: Groups, sizes: Array, numbers: Array) -> Array:
        """Returns each unit's chance of being in the sample of one of the `parts`."""
        n_units, n_buckets = np.array([problem.n_units for problem in self.problems]), len(self.problems[0].buckets)
        over_mean = sizes * groups.each(ratio(n_units, self.sizes.volume, 0.0))
        if not part:
            return sample.inclusion(sample.GROUP_UNITS, groups.each(n_units), over_mean)
        by_task = [own[part - 1] for own in self.columns]
        wanted = np.array([sample.segment_units(len(one.values), n_buckets) for one in by_task]) * self.described[part]
        return sample.inclusion(groups.each(wanted), np.concatenate([one.units for one in by_task])[numbers], over_mean)

    def _summarise(self, block: Block) -> tuple[Array | None, tuple[Statistics, ...]]:
        problem, groups = self.problems[0], Groups.of(block, len(self.problems))
        sizes, adjusted = block.sizes(problem.is_total), self.adjusted(block)
        values = [self.sizes.fifths(groups, sizes), *self._values(block, groups)]
        numbers = [parts.number(groups, own) for parts, own in zip(self.parts, values, strict=True)]
        totals = [
            Totals.of(adjusted, sizes, own, len(parts.segments)) for parts, own in zip(self.parts, numbers, strict=True)
        ]
        if self.model is None:
            return None, tuple(map(Statistics, totals))
        predict = self.model.predict_verdicts if isinstance(self.model, GroupedModel) else self.model.predict_lifts
        prediction, lifts = predict(adjusted, self.rules.threshold)
        weights = np.ones(len(block)) if problem.is_total else sizes
        kinds, amounts = tally.kinds(lifts, self.rules.threshold), Amounts.of(prediction, lifts, weights)
        found = [*map(Statistics, totals)]
        for part in np.flatnonzero(self.described.any(axis=1)).tolist():
            inclusion = self._inclusion(part, groups, sizes, own := numbers[part])
            drawn = Drawn(adjusted, inclusion, sizes, own, kinds, lifts.lift, amounts.control)
            found[part] = Statistics(totals[part], Ranked.of(own, kinds, amounts), drawn.gather(problem.seed))
        return self._disagreements(block, groups, sizes, lifts), tuple(found)

    def _disagreements(self, block: Block, groups: Groups, sizes: Array, lifts: Lifts) -> Array:
        """Returns counts (2, G) of the largest units with an own interval, and of those whose lift is outside it."""
        large = sizes >= groups.each(self.sizes.least_large)
        own, lift = raw_lifts(block.take(large).arms, self.problems[0].level), lifts.lift[large]
        return groups.take(large).sum(np.array([~np.isnan(own.raw_lift_lower + lift), own.exclude(lift)]))

    def _solve(self, summed: tuple[Array | None, tuple[Statistics, ...]]) -> Rolled:
        disagreements, statistics = summed
        notes, columns = [[*_notes(own)] for own in self.columns], list(zip(self.parts, statistics, strict=True))
        totals = [self._totals(part, own.totals).rows(parts) for part, (parts, own) in enumerate(columns)]
        if self.model is None or disagreements is None or statistics[0].ranked is None:
            return Rolled(None, [own + self._set_apart(task, []) for task, own in enumerate(notes)], pd.concat(totals))

        judge = self._judge(statistics[0].ranked)
        whole, by_fifth = self._by_size(self.model, judge, statistics[0])
        has_lifts = self.trusted & ~np.isnan(whole.values[:, 0, 0])
        largest = Figures.plain([("largest_units", "compared"), ("largest_units", "disagreeing")], disagreements)
        rows = [Figures.joined(whole, largest).of_sets(has_lifts).rows(), *totals]
        for part in np.flatnonzero(self.described.any(axis=1)).tolist():
            figures = self._by_column(self.model, judge, *columns[part]) if part else by_fifth
            wanted = (has_lifts & self.described[part])[self.parts[part].tasks.index]
            rows.append(figures.of_sets(wanted).rows(self.parts[part]))
        lift_sd = np.where(has_lifts, whole.values[:, whole.names.index(("lift_sd", None)), 0], np.nan)
        for own, differing in zip(notes, self._differing(columns[1:], lift_sd), strict=True):
            own.extend(differing)
        return Rolled(judge, notes, pd.concat(rows))

    def _judge(self, ranked: Ranked) -> Judge:
        tasks, (threshold, fdr, *_) = self.parts[0].tasks, self.rules
        if self.problems[0].sequential:
            return Judge(threshold, np.full(tasks.n, ranks_within(fdr)))
        return Judge(threshold, ranked.ranks_to_call(tasks, fdr))

    def _totals(self, part: int, totals: Totals) -> Figures:
        parts = self.parts[part]
        if part:
            limits = np.concatenate([own[part - 1].limits for own in self.columns])
        else:
            limits = np.vstack([self.sizes.limits, np.full(parts.tasks.n, np.nan)]).T.ravel()
        names = [("segment_size", subject) for subject in ("units", "volume", "limit")]
        noise = control_variate(self.problems)
        jackknife = Jackknife.of(totals.cells, self.problems[0], noise and noise.take(parts.tasks.index))
        lifts = Figures([("overall_lift", None)], jackknife.lifts().T[:, None])
        return Figures.joined(Figures.plain(names, np.array([totals.units, totals.volume, limits])), lifts).of_sets(
            totals.units > 0
        )

    def _describe(self, draws: Draws, sets: Groups, sums: Array, levels: Sequence[float], differing: Array) -> Figures:
        """Returns the findings of sets of units. `differing` is each one's chance that its effects differ, or NaN."""
        problem = self.problems[0]
        found = distribution.describe(
            draws, sets, Amounts(*sums), levels, self.rules.threshold, problem.level, problem.seed
        )
        chances = Figures.plain([("prob_effects_differ", None)], differing[None]).of_sets(
            ~np.isnan(found.values[:, 0, 0])
        )
        return Figures.joined(found, chances)

    def _by_size(self, model: LiftModel, judge: Judge, own: Statistics) -> tuple[Figures, Figures]:
        """Returns the findings of each whole task, and of each fifth. They share their draws."""
        assert own.ranked is not None and own.drawn is not None
        tasks, drawn = self.parts[0].tasks, Drawn.of(own.drawn)
        called_ranks = judge.called_ranks[tasks.index]
        lifts, differing = drawing.under_own_prior(
            model, replace(drawn.block, groups=tasks.index[drawn.numbers]), self.problems[0].seed
        )
        draws, sums = Draws.of(drawn, lifts, called_ranks), own.ranked.by_verdict(called_ranks)
        fifths, whole = Groups(draws.units.numbers, len(tasks.index)), Groups(tasks.index[draws.units.numbers], tasks.n)
        sums_by_task = tasks.sum(sums)
        alone = Figures.plain([(OWN_CALLS, None)], Amounts(*sums_by_task).standing_alone[[UP, DOWN]].sum(axis=0)[None])
        return (
            Figures.joined(self._describe(draws, whole, sums_by_task, GROUP_QUANTILES, differing), alone),
            self._describe(draws, fifths, sums, SEGMENT_QUANTILES, np.full(fifths.n, np.nan)),
        )

    def _by_column(self, model: LiftModel, judge: Judge, parts: Parts, own: Statistics) -> Figures:
        """Returns the findings of each of a column's segments, under a prior that is fitted anew to its units."""
        assert own.ranked is not None and own.drawn is not None
        drawn, called_ranks = Drawn.of(own.drawn), judge.called_ranks[parts.tasks.index]
        block = replace(drawn.block, groups=drawn.numbers)
        lifts, differing = drawing.under_new_priors(model, block, parts.tasks.index, self.problems[0].seed)
        draws = Draws.of(drawn, lifts, called_ranks)
        segments = Groups(draws.units.numbers, len(called_ranks))
        return self._describe(draws, segments, own.ranked.by_verdict(called_ranks), SEGMENT_QUANTILES, differing)

    def _differing(self, columns: list[tuple[Parts, Statistics]], lift_sd: Array) -> list[list[Finding]]:
        """Returns the findings that name each task's segments that moved furthest apart."""
        found: list[list[Difference]] = [[] for _ in self.problems]
        rule = len(columns), self.rules.threshold, self.problems[0].sequential
        for parts, own in columns:
            for task, one in differences.differences(parts, own.totals, lift_sd, *rule):
                found[task].append(one)
        return [self._set_apart(task, own) for task, own in enumerate(found)]

    def _set_apart(self, task: int, single: list[Difference]) -> list[Finding]:
        """Returns a task's findings on the units that moved apart, by the rank of the columns that explain its effects.

        The values that such a column sets apart are named together, in place of those `single` ones that differ.
        """
        (threshold, _, covariates, noun, _), columns = self.rules, self.columns[task]
        by_column: dict[str, list[Finding]] = {columns[at].column: [] for at in self.splits[task]}
        for one in sorted(single, key=lambda one: -one.clarity):
            finding = one.finding(one.segment.column in covariates, noun, self.problems[0].adds_up)
            by_column.setdefault(one.segment.column, []).append(finding)
        for at, split in self.splits[task].items() if self.trusted[task] else ():
            named, own = naming.finding(columns[at], split, noun), by_column[columns[at].column]
            if abs(split.lift - split.rest) > threshold and named.subject not in (one.subject for one in own):
                by_column[columns[at].column] = [named]
        return [one for own in by_column.values() for one in own][: differences.NAMED]


def _notes(columns: Sequence[Segmentation]) -> Iterator[Finding]:
    for one in (one for one in columns if one.merged):
        message = (
            f"The segment {one.column!r} has over {MAX_VALUES} values, so {OTHERS!r} stands for the "
            f"{counted(one.merged, 'rarest value')}."
        )
        yield Finding("input", "merged_segments", float(one.merged), message=message)
