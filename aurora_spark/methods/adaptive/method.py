"""`adaptive`, in two passes: fit the pilot on a sample, then sum the held-out regression."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from aurora_spark.core.block import Array, Block, ratio
from aurora_spark.core.passes import Fit, Pass, combine
from aurora_spark.core.records import Finding, Term
from aurora_spark.core.sampling import Sample, Sampler
from aurora_spark.methods.adaptive import correction, draws, features, held_out, intervals, lifts, pilot_fit
from aurora_spark.methods.adaptive.correction import Correction
from aurora_spark.methods.adaptive.intervals import Assessment, Quantiles
from aurora_spark.methods.adaptive.pilot import Pilot
from aurora_spark.methods.base import LiftModel, Lifts, Method, Model, Prediction, Problem, require_at_least
from aurora_spark.methods.linear.auroral import AuroralPooled
from aurora_spark.methods.linear.stratified import StratifiedModel

# The pilot is fitted on at most this many units, and this many replicates: 32 MB on one executor.
PILOT_UNITS, PILOT_REPLICATES = 100_000, 1_000_000
# In smaller groups the regression's own error outweighs what it could learn, so they keep the pilot.
REGRESSION_UNITS = 200


@dataclass(frozen=True, eq=False)
class AdaptiveModel(LiftModel):
    pilot: Pilot
    quantiles: Quantiles
    correction: Correction
    auroral: StratifiedModel | None

    def predict(self, block: Block) -> Prediction:
        return self._effects(self._assess(block))

    def predict_lifts(self, block: Block, threshold: float) -> tuple[Prediction, Lifts]:
        assessment = self._assess(block)
        found = lifts.lifts_of(assessment, self.pilot, self.quantiles, threshold)
        return self._effects(assessment), found

    def draw_lifts(self, block: Block, n_draws: int, rng: np.random.Generator) -> Array:
        return draws.draw_lifts(self.pilot, block, n_draws, rng)

    def refitted(self, block: Block) -> LiftModel | None:
        pilot = pilot_fit.refit_prior(self.pilot, block)
        return None if pilot is None else replace(self, pilot=pilot)

    def chance_of_differing(self) -> float:
        return self.pilot.effects_differ

    def _assess(self, block: Block) -> Assessment:
        pilot = self.pilot
        oriented = pilot.scale.orient(block)
        calm = pilot.calm(oriented)
        reading = pilot.read(calm)
        level, tested = reading.traits.true_level, block.count > 1
        estimate = reading.estimate + self._averaged_correction(calm)
        if self.auroral is not None and self.correction.auroral:
            shift = pilot.centre.common.shared_mean * level.mean
            rival = pilot.scale.sign * self.auroral.predict(block).estimate - shift
            estimate += self.correction.auroral * np.where(tested, rival - reading.estimate, 0)

        doubt, calibration = pilot.doubt(reading), self.correction.calibration
        belief, posterior = intervals.around(estimate / level.mean, reading, self.quantiles, calibration, tested, doubt)
        return Assessment(oriented, reading, belief, posterior, pilot.unaffected(reading), pilot.steady(oriented))

    def _effects(self, assessment: Assessment) -> Prediction:
        scale, found = self.pilot.scale, assessment.belief
        if scale.relative:
            found = intervals.times_level(found, assessment.reading.traits.true_level, self.quantiles.normal)
        found = intervals.allow_for_no_effect(found, assessment.unaffected, self.quantiles.tail)
        found = intervals.keep_steady(found, assessment.steady, assessment.oriented.aggregate)
        return (found if scale.sign > 0 else intervals.mirrored(found)).prediction()

    def _averaged_correction(self, block: Block) -> Array:
        """(N,) the correction averaged over the hold-outs, as in the paper, so it is applied just as it was learnt."""
        coefficients = self.correction.coefficients
        if not any(coefficients.values()):
            return np.zeros(len(block))
        reading = self.pilot.read(block, held_out=True)
        total = sum(coefficients[name] * values for _, name, values in features.build(block, reading))
        used = block.present & reading.evidence.known & (block.count > 1)
        return ratio(np.where(used, total * reading.step, 0).sum(axis=0), block.count, 0.0)

    def terms(self, problem: Problem) -> Iterable[Term]:
        yield from self.pilot.terms(problem.covariates)
        yield from (Term("correction", name, value) for name, value in self.correction.coefficients.items())
        yield Term("blend", "adaptive", 1 - self.correction.auroral)
        if self.auroral is not None:
            yield Term("blend", "auroral-pooled", self.correction.auroral)
            # Auroral's weights describe the noise, so they are worth keeping even when it is not used.
            for term in self.auroral.terms(problem):
                yield term._replace(component=f"auroral-pooled: {term.component}")
        yield from (Term("intervals", name, value) for name, value in self.correction.calibration._asdict().items())

    def findings(self) -> Iterable[Finding]:
        yield Finding("prob_no_effect", None, self.pilot.no_effect)
        yield from (Finding("odd_units", cause, share) for cause, share in self.pilot.set_aside.items() if share)
        yield from self.correction.findings


@dataclass(frozen=True)
class Adaptive(Method):
    """`max_rows` bounds the held-out rows that fit and score the correction."""

    max_rows: int = 1_000_000
    takes_covariates = True
    gives_lifts = True
    with_auroral: ClassVar[bool] = False

    def __post_init__(self) -> None:
        require_at_least("max_rows", self.max_rows, 100_000)

    def fit(self, problem: Problem) -> Fit[Model]:
        n_buckets = len(problem.buckets)
        gather = partial(pilot_fit.gather, problem.sampler(min(PILOT_UNITS, PILOT_REPLICATES / n_buckets)))
        first = [Pass(gather, partial(_solve_pilot, problem), bulky=True)]
        if self.with_auroral:
            # It sees every unit: with a coefficient for each replicate, it keeps improving past `max_rows`.
            first.append(AuroralPooled().as_pass(problem))
        (pilot, quantiles), *rest = yield combine(first)
        auroral = rest[0] if rest else None

        sampler = problem.sampler(self.max_rows / n_buckets)
        size = None if auroral is None else auroral.n_coefficients * min(sampler.rate, 1)
        summarise = partial(_summarise, sampler, pilot, problem.n_units >= REGRESSION_UNITS, auroral)
        found = yield Pass(summarise, partial(correction.solve, pilot.heterogeneity.sharing, size))
        return AdaptiveModel(pilot, quantiles, found, auroral)


@dataclass(frozen=True)
class Auto(Adaptive):
    """`adaptive`, with pooled Auroral's estimate as one more feature of the correction."""

    with_auroral = True


def _solve_pilot(problem: Problem, sample: Sample) -> tuple[Pilot, Quantiles]:
    pilot = pilot_fit.fit_pilot(sample, problem)
    return pilot, Quantiles.tabulate(pilot.prior, problem.level)


def _summarise(sampler: Sampler, pilot: Pilot, regress: bool, auroral: StratifiedModel | None, block: Block) -> Any:
    return held_out.summarise(pilot, regress, auroral, sampler(block))
