"""One pass that settles a task's verdicts, and describes its units as a whole and by segment."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aurora_spark.checks import overall
from aurora_spark.core.block import Array, Block, Sums, ratio
from aurora_spark.core.passes import Pass
from aurora_spark.core.problem import Problem
from aurora_spark.core.records import Finding
from aurora_spark.core.sampling import Sample
from aurora_spark.methods.base import LiftModel
from aurora_spark.rollup import distribution, sample, tally
from aurora_spark.rollup.distribution import DRAWS, GROUP_QUANTILES, SEGMENT_QUANTILES, Draws
from aurora_spark.rollup.sample import Drawn
from aurora_spark.rollup.segments import MAX_VALUES, OTHERS, Segment, Segmentation, Sizes
from aurora_spark.rollup.tally import Amounts, Ranked, Totals
from aurora_spark.rollup.verdicts import NONE, VERDICTS, Judge
from aurora_spark.wording import counted


class Statistics(NamedTuple):
    """Of one segmentation. Without a model there are only `totals`."""

    totals: Totals
    ranked: Ranked | None = None
    drawn: Sample | None = None


class Rolled(NamedTuple):
    """The result of the pass."""

    judge: Judge | None
    findings: list[Finding]
    by_segment: list[tuple[Segment, Finding]]


@dataclass(frozen=True, eq=False)
class RollUp:
    """`adjusted` gives a block as the `model` reads it. With no model, each segment gets only its overall lift."""

    problem: Problem
    sizes: Sizes
    columns: Sequence[Segmentation]
    adjusted: Callable[[Block], Block]
    model: LiftModel | None
    threshold: float
    fdr: float

    @property
    def segmentations(self) -> list[Segmentation]:
        """The fifths come first. They share one sample, which also stands for the whole group."""
        return [self.sizes.segmentation, *self.columns]

    def as_pass(self) -> Pass:
        """Its result is `Rolled`."""
        return Pass(self._summarise, self._solve, bulky=True)

    def _inclusion(self, segmentation: Segmentation, numbers: Array, sizes: Array) -> Array:
        n_units = self.problem.n_units
        over_mean = ratio(sizes * n_units, np.array(self.sizes.volume), 0.0)
        if segmentation.is_by_size:
            return sample.inclusion(sample.GROUP_UNITS, n_units, over_mean)
        wanted = sample.segment_units(len(segmentation.values), len(self.problem.buckets))
        return sample.inclusion(wanted, np.array(segmentation.units)[numbers], over_mean)

    def _summarise(self, block: Block) -> tuple[Statistics, ...]:
        sizes, adjusted = block.sizes(self.problem.is_total), self.adjusted(block)
        numbers = [self.sizes.number(sizes), *([] if block.segments is None else block.segments)]
        numbered = list(zip(self.segmentations, numbers, strict=True))
        totals = [Totals.of(adjusted, sizes, own, len(segmentation.values)) for segmentation, own in numbered]
        if self.model is None:
            return tuple(map(Statistics, totals))
        prediction, lifts = self.model.predict_lifts(adjusted, self.threshold)
        weights = np.ones(len(block)) if self.problem.is_total else sizes
        kinds, amounts = tally.kinds(lifts, self.threshold), Amounts.of(prediction, lifts, weights)
        found = []
        for (segmentation, own), own_totals in zip(numbered, totals, strict=True):
            inclusion = self._inclusion(segmentation, own, sizes)
            drawn = Drawn(adjusted, inclusion, sizes, own, kinds, lifts.lift, amounts.control)
            found.append(Statistics(own_totals, Ranked.of(own, kinds, amounts), drawn.gather(self.problem.seed)))
        return tuple(found)

    def _solve(self, statistics: tuple[Statistics, ...]) -> Rolled:
        rolled = Rolled(None, list(self._notes()), [])
        for segmentation, own in zip(self.segmentations, statistics, strict=True):
            rolled.by_segment.extend(self._totals(segmentation, own.totals))
        ranked = statistics[0].ranked
        if self.model is None or ranked is None:
            return rolled
        judge = Judge(self.threshold, ranked.ranks_to_call(self.fdr))
        for segmentation, own in zip(self.segmentations, statistics, strict=True):
            for segment, finding in self._lifts(self.model, judge, segmentation, own):
                if segment is None:
                    rolled.findings.append(finding)
                else:
                    rolled.by_segment.append((segment, finding))
        return rolled._replace(judge=judge)

    def _notes(self) -> Iterator[Finding]:
        for one in (one for one in self.columns if one.merged):
            message = (
                f"The segment {one.column!r} has over {MAX_VALUES} values, so {OTHERS!r} stands for the "
                f"{counted(one.merged, 'rarest value')}."
            )
            yield Finding("input", "merged_segments", float(one.merged), message=message)

    def _totals(self, segmentation: Segmentation, totals: Totals) -> Iterator[tuple[Segment, Finding]]:
        limits = self.sizes.limits.tolist() if segmentation.is_by_size else []
        for number in np.flatnonzero(totals.units):
            found = [
                Finding("segment_size", "units", float(totals.units[number])),
                Finding("segment_size", "volume", float(totals.volume[number])),
                *(Finding("segment_size", "limit", limit) for limit in limits[number : number + 1]),
                *overall.lift(Sums(*(cells[number] for cells in totals.cells)), self.problem.level),
            ]
            yield from ((Segment(segmentation.column, segmentation.values[number]), one) for one in found)

    def _lifts(
        self, model: LiftModel, judge: Judge, segmentation: Segmentation, own: Statistics
    ) -> Iterator[tuple[Segment | None, Finding]]:
        """With the fifths come the findings for the whole group, whose segment is None."""
        assert own.ranked is not None and own.drawn is not None
        sums, drawn = own.ranked.by_verdict(judge.called_ranks, len(segmentation.values)), Drawn.of(own.drawn)
        whole = None
        if segmentation.is_by_size:
            whole = self._draw(model, drawn)
            yield from ((None, one) for one in self._describe(judge, sums.sum(axis=0), whole, GROUP_QUANTILES, model))
        for number in np.flatnonzero(own.totals.units):
            if whole is not None:
                draws, refitted = whole.take(whole.units.numbers == number), None
            else:
                units = drawn.take(drawn.numbers == number)
                refitted = model.refitted(units.block)
                draws = self._draw(refitted or model, units)
            segment = Segment(segmentation.column, segmentation.values[number])
            yield from (
                (segment, one) for one in self._describe(judge, sums[number], draws, SEGMENT_QUANTILES, refitted)
            )

    def _draw(self, model: LiftModel, units: Drawn) -> Draws:
        rng = np.random.default_rng(self.problem.seed)
        return Draws.of(units, model.draw_lifts(units.block, DRAWS, rng), rng)

    def _describe(
        self, judge: Judge, sums: Array, draws: Draws, quantiles: Sequence[float], own_model: LiftModel | None
    ) -> Iterator[Finding]:
        """`own_model` is one that was fitted to just these units. Units that all lack a lift get no findings."""
        amounts, level = Amounts(*sums), self.problem.level
        if not amounts.units[:NONE].any():
            return
        yield from (Finding("verdict_count", VERDICTS[code], float(amounts.units[code])) for code in range(NONE))
        if own_model is not None:
            yield Finding("prob_effects_differ", None, own_model.chance_of_differing())
        yield from distribution.describe(draws, self.threshold, quantiles, level)
        yield from distribution.called(draws, amounts, judge.called_ranks, level)
