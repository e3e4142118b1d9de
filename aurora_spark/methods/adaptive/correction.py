"""Solves the held-out regression, and keeps its correction only as far as the buckets show that it helps."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, ramp, ratio
from aurora_spark.core.groups import Groups
from aurora_spark.core.records import Finding
from aurora_spark.core.ridge import Ridge, learn_ridge
from aurora_spark.methods.adaptive import design_effect
from aurora_spark.methods.adaptive.held_out import GramSums
from aurora_spark.methods.adaptive.posterior import Posterior, Update

# In smaller groups the regression's own error outweighs what it could learn, so they keep the base model.
REGRESSION_UNITS = 200
# No coefficient's prior standard deviation is above this. Features are scaled so that 1 is a large correction.
WIDEST_COEFFICIENT = 10.0
# The ridge takes the noise for this many times what was measured, so a family must earn more than it costs.
CAUTION = 2.0
# The correction starts to count at the first of these gains, in standard errors, and counts in full at the second.
# Under skewed noise, chance alone reaches well past two.
GATE = (3.0, 4.0)
# Intervals narrow only by the gain that remains after this many standard errors.
NARROWING_ERRORS = 2.0
# At least this share of that gain is credited, even where the aggregate's error suggests that more remains. That
# second measure is very noisy where the aggregate is far worse than the rule, as under Pareto noise.
LEAST_CREDIT = 0.6
# The least share of the base model's variance that is kept. What remains is a difference of large sums.
NARROWEST = 0.15
# Where the normals hold less than this share of a posterior, they are not moved further to make up for it.
MOSTLY_ZERO = 0.2


class Correction(NamedTuple):
    """What the held-out pass decides for G groups.

    The error that it removes narrows the posterior. The more it moves the estimates, the less the posterior's fine
    shape can be trusted, so that is smoothed towards a normal of the same mean variance.
    """

    coefficients: Array  # (F + 1, G) of the features, and then Auroral's weight
    narrowing: Array
    smoothing: Array
    normal_share: Array  # the posterior's mean variance, over that under a normal prior

    @classmethod
    def none(cls, n_groups: int) -> Correction:
        """Returns the correction that changes nothing."""
        return cls(np.zeros((1, n_groups)), np.ones(n_groups), np.zeros(n_groups), np.ones(n_groups))

    def apply(self, groups: Groups, update: Update, move: Array, tested: Array) -> Posterior:
        """Returns the posterior with its mean moved and its spread narrowed, as far as each unit was `tested`."""
        posterior, smoothing = update.posterior, tested * groups.each(self.smoothing)
        narrowing = 1 + tested * (groups.each(self.narrowing) - 1)
        normal = groups.each(self.normal_share) * update.signal * update.noise / (update.signal + update.noise)
        # The point mass stays at zero, so the normals take the whole move, and are narrowed about their own mean.
        rest, kept = np.maximum(1 - posterior.zero, 1e-12), narrowing * np.sqrt(1 - smoothing)
        centre = posterior.moments()[0] / rest
        means = centre + tested * move / np.maximum(rest, MOSTLY_ZERO) + (posterior.means - centre) * kept
        variances = posterior.variances * kept**2 + smoothing * narrowing**2 * normal
        return posterior._replace(means=means, variances=variances)


class LinearCorrection(NamedTuple):
    """Coefficients (G, Q) on the columns. `optimism` is how much fitting them here flatters them (Mallows' Cp)."""

    coefficients: Array
    optimism: Array | float = 0.0


def _quadratic(coefficients: Array, matrix: Array) -> Array:
    return np.einsum("gp,gpq,gq->g", coefficients, matrix, coefficients)


def _last_within_bounds(ridge: Ridge, gram: Array) -> Array:
    """Returns the ridge's solution with its last coefficient, Auroral's weight, held between 0 and 1.

    Auroral can differ from a sum of features by little more than its own fitting error. A weight beyond those bounds,
    cancelled by the features, would magnify that error.
    """
    last = ridge.coefficients[:, -1:]
    others = gram[:, :-1, :-1] + ridge.penalties[:, :-1, None] * np.eye(gram.shape[1] - 1)
    response = np.linalg.solve(others, gram[:, :-1, -1:])[..., 0]
    return ridge.coefficients + (last.clip(0, 1) - last) * np.column_stack([-response, np.ones(len(gram))])


class Scorer:
    """Fits and scores rules from merged sums. `least_effect` (G,) is the least design effect that there is known to be.

    `auroral_size` (G,) is the number of Auroral's coefficients that the scored units decided.
    """

    def __init__(self, sums: GramSums, least_effect: Array, auroral_size: Array) -> None:
        self.sums, self.least_effect, self.cross = sums, least_effect, sums.by_bucket.sum(axis=2)
        self.by_unit = sums.by_unit - self.cross[:, None] * ratio(self.cross, sums.n_units[:, None], 0.0)[..., None]
        # Auroral was fitted on these buckets, which flatters it by one unit of noise for each coefficient.
        self.cross[:, -2] -= auroral_size
        self.base = LinearCorrection(np.zeros_like(self.cross))
        self.auroral, self.aggregate = (
            LinearCorrection(self.base.coefficients + row) for row in np.eye(self.cross.shape[1])[-2:]
        )

    def variance(self, coefficients: Array) -> Array:
        """Returns the variance of `coefficients` @ `cross`: as for independent units, times the design effect."""
        # Units that drew no event show little scatter, so the variance is at least what the weights imply.
        within = np.maximum(_quadratic(coefficients, self.by_unit), _quadratic(coefficients, self.sums.gram)).clip(
            min=0
        )
        by_bucket = np.einsum("gq,gqk->gk", coefficients, self.sums.by_bucket)
        used = self.sums.by_bucket.any(axis=1).sum(axis=1)
        between = ratio(used * (by_bucket**2).sum(axis=1) - by_bucket.sum(axis=1) ** 2, used - 1, 0.0).clip(min=0)
        measured = design_effect.measure(between, within, np.maximum(used - 1, 0), self.sums.n_units)
        return within * np.maximum(design_effect.typical(measured), self.least_effect)

    def fit(self) -> LinearCorrection:
        """Returns the ridge regression on all columns but the aggregate's, with one learnt penalty for each family."""
        families = np.unique([*next(iter(self.sums.labels)).families, "auroral"], return_inverse=True)[1]
        gram, together = self.sums.gram[:, :-1, :-1], families[:, None] == families
        variances = np.array([self.variance(self.base.coefficients + row) for row in np.eye(len(families) + 1)[:-1]]).T
        noise = np.maximum(ratio(variances @ together, np.einsum("gqq->gq", gram) @ together, 1.0), 1)
        widest = np.full(len(families), WIDEST_COEFFICIENT)
        ridge = learn_ridge(gram, self.cross[:, :-1], families, widest, CAUTION * noise)
        coefficients = np.column_stack([_last_within_bounds(ridge, gram), np.zeros(len(gram))])
        return LinearCorrection(coefficients, (ridge.dof * noise).sum(axis=1))

    def fall(self, rule: LinearCorrection) -> Array:
        """Returns the fall in error from the base model's."""
        return 2 * ((rule.coefficients * self.cross).sum(axis=1) - rule.optimism) - _quadratic(
            rule.coefficients, self.sums.gram
        )

    def error(self, coefficients: Array) -> Array:
        """Returns the standard error of the fall in error that these coefficients bring."""
        return 2 * np.sqrt(self.variance(coefficients))

    def gated(self, rule: LinearCorrection) -> LinearCorrection:
        """Returns the rule, scaled down to nothing where its gain could be chance."""
        errors = ratio(self.fall(rule), self.error(rule.coefficients), 0.0)
        kept = ramp(errors, *GATE) * (self.sums.n_units >= REGRESSION_UNITS)
        return LinearCorrection(kept[:, None] * rule.coefficients, kept * rule.optimism)

    def correction(self, rule: LinearCorrection) -> Correction:
        """Returns the rule with its effect on intervals. The error that remains is the larger of two estimates."""
        fall, stated = self.fall(rule), np.maximum(self.sums.stated_error, 1e-300)
        assured = (fall - NARROWING_ERRORS * self.error(rule.coefficients) - self.sums.level_error).clip(min=0)
        measured = self.sums.aggregate_error - fall + self.fall(self.aggregate)
        remaining = np.maximum(stated - assured, np.minimum(measured, stated - LEAST_CREDIT * assured))
        return Correction(
            coefficients=rule.coefficients.T[:-1],
            narrowing=np.sqrt(np.clip(remaining / stated, NARROWEST, 1)),
            smoothing=np.minimum(2 * _quadratic(rule.coefficients, self.sums.gram), stated).clip(min=0) / stated,
            normal_share=ratio(stated, self.sums.normal_error, 1.0),
        )

    def findings(self, rules: dict[str, LinearCorrection], narrowing: Array) -> list[list[Finding]]:
        """Returns each rule's error over the aggregate's, by group. The last rule is the one that is used.

        The aggregate's error is measured on the view that noise falls as the denominator grows. Where it does not,
        that could be less than a rule removes, so it is at least the most removed plus what is stated to remain.
        """
        gains = np.array([*map(self.fall, rules.values())]) - self.fall(self.aggregate)
        whole = self.sums.aggregate_error
        is_noisy, most = whole > 1e-12 * self.sums.n_units, gains.max(axis=0)
        whole = np.where(most >= whole, most + self.sums.stated_error * narrowing**2, whole)
        errors = np.array([self.error(rule.coefficients - self.aggregate.coefficients) for rule in rules.values()])
        by_group = zip(ratio(gains, whole).T.tolist(), ratio(errors, whole).T.tolist(), is_noisy, strict=True)
        return [
            [
                Finding("held_out_error", "aggregate", 1.0, 0.0),
                *(
                    Finding("held_out_error", name, 1 - one, se)
                    for name, one, se in zip(rules, gain, error, strict=True)
                ),
                Finding("gain_over_aggregate", None, gain[-1], error[-1]),
            ]
            if noisy
            else []
            for gain, error, noisy in by_group
        ]


class Solved(NamedTuple):
    """The result of the held-out pass."""

    correction: Correction
    names: tuple[str, ...]  # of the features
    findings: list[list[Finding]]

    @classmethod
    def none(cls, n_groups: int) -> Solved:
        """Returns the result that changes nothing."""
        return cls(Correction.none(n_groups), (), [[] for _ in range(n_groups)])


def solve(least_effect: Array, auroral_size: Array, sums: GramSums | None) -> Solved:
    """Returns the held-out pass's result: the correction and its findings.

    `least_effect` and `auroral_size` are as in `Scorer`, and a size of zero means no Auroral.
    """
    if sums is None:
        return Solved.none(len(least_effect))
    scorer = Scorer(sums, least_effect, auroral_size)
    final = scorer.gated(scorer.fit())
    correction, adaptive = scorer.correction(final), final
    if auroral_size.any():
        kept = np.arange(sums.gram.shape[1]) != sums.gram.shape[1] - 2
        gram, by_unit = (one * np.outer(kept, kept) for one in (sums.gram, sums.by_unit))
        without = Scorer(
            sums._replace(gram=gram, by_bucket=sums.by_bucket * kept[:, None], by_unit=by_unit),
            least_effect,
            0 * auroral_size,
        )
        adaptive = without.gated(without.fit())
    rules = {"pilot": scorer.base, "adaptive": adaptive, "auroral-pooled": scorer.auroral, "final": final}
    findings = scorer.findings(rules, correction.narrowing)
    findings = [
        [one for one in found if size or one.subject != "auroral-pooled"]
        for found, size in zip(findings, auroral_size, strict=True)
    ]
    return Solved(correction, next(iter(sums.labels)).names, findings)
