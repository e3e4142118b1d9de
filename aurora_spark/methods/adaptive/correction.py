"""Solves the held-out regression, and keeps its correction only as far as the buckets show that it helps."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array
from aurora_spark.core.records import Finding
from aurora_spark.core.ridge import Ridge, learn_ridge
from aurora_spark.methods.adaptive.held_out import Sums
from aurora_spark.methods.adaptive.intervals import Calibration
from aurora_spark.methods.adaptive.sharing import Sharing

# No coefficient's prior standard deviation is above this. Features are scaled so that 1 is a large correction.
WIDEST_COEFFICIENT = 10.0
# The ridge takes the noise for this many times what was measured, so a family must earn more than it costs.
CAUTION = 2.0
# The correction starts to count at the first of these gains, in standard errors, and counts in full at the second.
# Under skewed noise, chance alone reaches well past two.
GATE = (3.0, 4.0)
# A correction triples the time to predict, so it must remove this share of the pilot's error.
LEAST_GAIN = 0.005
# Intervals narrow only by the gain that remains after this many standard errors.
NARROWING_ERRORS = 2.0
# At least this share of that gain is credited, even where the aggregate's error suggests that more remains. That
# second measure is very noisy where the aggregate is far worse than the rule, as under Pareto noise.
LEAST_CREDIT = 0.6
# The least share of the pilot's variance that is kept. What remains is a difference of large sums, which can be zero.
NARROWEST = 0.15


class Rule(NamedTuple):
    """Coefficients (Q,) on the columns. `optimism` is how much fitting them here flatters them (Mallows' Cp)."""

    coefficients: Array
    optimism: float = 0.0


@dataclass(frozen=True, eq=False)
class Correction:
    """What the held-out pass decides. `auroral` is the weight that moves from the pilot to Auroral."""

    coefficients: dict[str, float] = field(default_factory=dict)
    auroral: float = 0.0
    calibration: Calibration = field(default_factory=Calibration)
    findings: list[Finding] = field(default_factory=list)


def _last_within_bounds(ridge: Ridge, gram: Array) -> Array:
    """The ridge's solution with its last coefficient, Auroral's weight, held between 0 and 1.

    Auroral can differ from a sum of features by little more than its own fitting error. A weight beyond those bounds,
    cancelled by the features, would magnify that error.
    """
    moved = np.clip(ridge.coefficients[-1], 0, 1) - ridge.coefficients[-1]
    others = (gram + np.diag(ridge.penalties))[:-1, :-1]
    scale = np.diag(others) ** -0.5
    response = scale * np.linalg.lstsq(others * np.outer(scale, scale), scale * gram[:-1, -1], rcond=None)[0]
    return ridge.coefficients + moved * np.append(-response, 1)


class Scorer:
    """Fits and scores rules from merged sums. `sharing` is the least inflation that shared noise is known to give."""

    def __init__(self, sums: Sums, sharing: float, auroral_size: float | None) -> None:
        self.sums, self.sharing, self.labels = sums, sharing, next(iter(sums.labels))
        self.cross = sums.by_bucket.sum(axis=1)
        self.aggregate = Rule(np.eye(len(self.cross))[-1])
        if auroral_size is not None:
            # Auroral was fitted on these buckets, which flatters it by one unit of noise for each coefficient.
            self.cross[len(self.labels.names)] -= auroral_size

    def variance(self, coefficients: Array) -> float:
        """Of `coefficients` @ `cross`: as for independent units, times the inflation that the buckets show."""
        # Units that drew no event show little scatter, so the variance is at least what the weights imply.
        within = max(
            0.0, *(float(coefficients @ gram @ coefficients) for gram in (self.sums.by_unit.gram, self.sums.gram))
        )
        by_bucket = (coefficients @ self.sums.by_bucket)[self.sums.by_bucket.any(axis=0)]
        if len(by_bucket) < 2:
            return within * self.sharing
        between = len(by_bucket) * float(by_bucket.var(ddof=1))
        measured = Sharing.measure(between, within, len(by_bucket) - 1, int(self.sums.by_unit.n))
        return within * max(measured.typical, self.sharing)

    def fit(self, n_columns: int) -> Rule:
        """Ridge regression on the first columns, with one learnt penalty for each family."""
        out, gram = np.zeros(len(self.cross)), self.sums.gram[:n_columns, :n_columns]
        if not n_columns:
            return Rule(out)
        families = np.unique([*self.labels.families, "auroral"][:n_columns], return_inverse=True)[1]
        variances = [self.variance(column) for column in np.eye(len(out))[:n_columns]]
        noise = np.bincount(families, variances) / (np.bincount(families, np.diag(gram)) + 1e-9)
        noise = np.maximum(noise[families], 1.0)
        widest = np.full(n_columns, WIDEST_COEFFICIENT)
        ridge = learn_ridge(gram, self.cross[:n_columns], families, widest, CAUTION * noise)
        blends = n_columns > len(self.labels.names)
        out[:n_columns] = _last_within_bounds(ridge, gram) if blends else ridge.coefficients
        return Rule(out, float(ridge.dof @ noise))

    def improvement(self, rule: Rule) -> tuple[float, float]:
        """The fall in error from the pilot's, and its standard error."""
        beta = rule.coefficients
        fall = 2 * (beta @ self.cross - rule.optimism) - beta @ self.sums.gram @ beta
        return float(fall), 2 * self.variance(beta) ** 0.5

    def gated(self, rule: Rule) -> Rule:
        """The rule, scaled down to nothing where its improvement could be chance, or is too small to matter."""
        fall, error = self.improvement(rule)
        matters = error > 0 and fall > LEAST_GAIN * self.sums.stated_error
        kept = float(np.interp(fall / error, GATE, (0, 1))) if matters else 0.0
        return Rule(kept * rule.coefficients, kept * rule.optimism)

    def gain(self, rule: Rule) -> float:
        """The fall in error from the aggregate's."""
        return self.improvement(rule)[0] - self.improvement(self.aggregate)[0]

    def calibration(self, rule: Rule) -> Calibration:
        """The error that remains is the larger of two estimates: from the pilot's, and from the aggregate's."""
        fall, error = self.improvement(rule)
        stated = max(self.sums.stated_error, 1e-300)
        assured = fall - NARROWING_ERRORS * error - self.sums.level_error
        measured = self.sums.aggregate_error - self.gain(rule)
        remaining = max(stated - assured, min(measured, stated - LEAST_CREDIT * assured))
        moved = float(rule.coefficients @ self.sums.gram @ rule.coefficients)
        return Calibration(
            narrowing=float(np.sqrt(np.clip(remaining / stated, NARROWEST, 1))),
            smoothing=min(2 * moved / stated, 1.0),
            normal_share=stated / max(self.sums.normal_error, 1e-300),
        )

    def findings(self, rules: dict[str, Rule]) -> list[Finding]:
        """Each rule's error over the aggregate's, with "final" among the rules.

        The aggregate's error is measured on the view that noise falls as the denominator grows. Where it does not,
        that could be less than a rule removes, so it is at least the most removed plus what is stated to remain.
        """
        gains = {name: self.gain(rule) for name, rule in rules.items()}
        remaining = self.sums.stated_error * self.calibration(rules["final"]).narrowing ** 2
        whole = self.sums.aggregate_error
        if whole <= 1e-12 * self.sums.by_unit.n:
            return []
        if max(gains.values()) >= whole:
            whole = max(gains.values()) + remaining
        errors = {
            name: 2 * self.variance(rule.coefficients - self.aggregate.coefficients) ** 0.5 / whole
            for name, rule in rules.items()
        }
        return [
            Finding("held_out_error", "aggregate", 1.0, 0.0),
            *(Finding("held_out_error", name, 1 - gains[name] / whole, errors[name]) for name in rules),
            Finding("gain_over_aggregate", None, gains["final"] / whole, errors["final"]),
        ]


def solve(sharing: float, auroral_size: float | None, sums: Sums | None) -> Correction:
    """`auroral_size` is the number of Auroral's coefficients that the scored units decided, or None without it."""
    if sums is None:
        return Correction()
    scorer = Scorer(sums, sharing, auroral_size)
    names, columns = scorer.labels.names, np.eye(len(sums.gram))
    final = scorer.gated(scorer.fit(len(names)))
    rules = {"pilot": Rule(0 * columns[0]), "adaptive": final}
    if auroral_size is not None:
        rules["auroral-pooled"] = Rule(columns[len(names)])
        if names:
            final = max(final, scorer.gated(scorer.fit(len(names) + 1)), key=lambda rule: scorer.improvement(rule)[0])
    return Correction(
        coefficients=dict(zip(names, final.coefficients.tolist(), strict=False)),
        auroral=0.0 if auroral_size is None else float(final.coefficients[len(names)]),
        calibration=scorer.calibration(final),
        findings=scorer.findings(rules | {"final": final}),
    )
