"""The effect and the lift of many units pooled, with jackknife intervals over buckets or folds. They need no model."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import fdtr, fdtri, ndtr, ndtri, stdtrit

from aurora_spark.core.block import Array, Sums, contrast, ratio
from aurora_spark.core.problem import Problem
from aurora_spark.core.records import Finding
from aurora_spark.lifts.control_variate import ControlVariate
from aurora_spark.lifts.critical_values import critical_value, welch_inverse_dof

# An upper bound beyond this on the log scale, a factor of 150, comes of too few buckets. The plain interval stands.
WIDEST_LOG = 5.0
# A control with no noise counts as this many events, which is as good as infinite and keeps a quantile computable.
MOST_EVENTS = 1e9
# The diagnostic that holds each arm's level, and its subjects.
OVERALL_LEVEL, ARMS = "overall_level", ("control", "treated")


def _parts(without: Array, used: Array) -> Array:
    """Returns the buckets' parts (..., K) of a statistic's noise, whose squares add up to its jackknife variance."""
    k, without = used.sum(axis=-1, keepdims=True), np.where(used, without, 0.0)
    deviations = (without - ratio(without.sum(axis=-1, keepdims=True), k)) * used
    return deviations * np.sqrt(np.where(k > 1, ratio(k - 1, k), np.nan))


def _variance(without: Array, used: Array) -> Array:
    """Returns the jackknife variances (...), from a statistic without each bucket (..., K)."""
    return (_parts(without, used) ** 2).sum(axis=-1)


def leaves_arms_apart(problem: Problem) -> bool:
    """Says whether a jackknife leaves out each arm's buckets in turn, which doubles its degrees of freedom.

    That takes arms whose buckets share no noise, as those that the run made of users do. A sequential interval does so
    on any input, since its far tail needs them.
    """
    return problem.sequential or problem.folds is not None


class Jackknife(NamedTuple):
    """The metric of A arms in S sets of units. Any axes between those two are periods, which share their buckets.

    The buckets may be folds. Unless the arms are left out `apart`, a bucket is left out of both at once.
    """

    levels: Array  # (A, ..., S)
    without: Array  # (A, ..., S, K) the same without each bucket
    sizes: Array  # (A, S, K) the denominators
    confidence: float
    sequential: bool
    apart: bool
    control_variate: ControlVariate | None = None

    @classmethod
    def of(cls, cells: Sums, problem: Problem, control_variate: ControlVariate | None = None) -> Jackknife:
        """Returns the jackknife of (S, A, ..., K) sums."""
        numerator, denominator = (np.moveaxis(values, 0, -2) for values in cells)
        total, weight = numerator.sum(axis=-1, keepdims=True), denominator.sum(axis=-1, keepdims=True)
        sizes = denominator.sum(axis=tuple(range(1, denominator.ndim - 2)))
        without, how = ratio(total - numerator, weight - denominator), (problem.level, problem.sequential)
        return cls(ratio(total, weight)[..., 0], without, sizes, *how, leaves_arms_apart(problem), control_variate)

    @property
    def parts(self) -> Array:
        """Each bucket's part (A, S, K) of the noise in its arm's level."""
        return _parts(self.without, self.sizes > 0)

    @property
    def arm_dof(self) -> Array:
        """The degrees of freedom (A, S) of each arm's variance."""
        return np.maximum(np.count_nonzero(self.sizes, axis=2) - 1, 1)

    def _welch_inverse_dof(self, arm_dof: Array) -> Array:
        # The arms' sizes stand for their variances, whose own noise would make a boundary waver.
        return welch_inverse_dof(ratio(np.ones(arm_dof.shape), self.sizes.sum(axis=2), 0.0), arm_dof)

    @property
    def dof(self) -> Array:
        """The degrees of freedom (S,) of a comparison."""
        if self.apart:
            return 1 / self._welch_inverse_dof(self.arm_dof)
        return np.maximum(np.count_nonzero(self.sizes.sum(axis=0), axis=1) - 1, 1)

    @property
    def critical_values(self) -> Array:
        """The multiples (S,) of a standard error that the intervals reach each way."""
        if self.apart:
            return critical_value(1 / self.dof, self.confidence, self.sequential)
        dof, place = np.unique(self.dof, return_inverse=True)
        return stdtrit(dof, (1 + self.confidence) / 2)[place]

    def left_out(self, statistic: Callable[[Array], Array]) -> Array:
        """Returns (R, S, K) a statistic of the levels without each bucket: of both arms at once, or of each in turn."""
        if not self.apart:
            return statistic(self.without)[None]
        found = []
        for arm, without in enumerate(self.without):
            levels = np.repeat(self.levels[..., None], without.shape[-1], axis=-1)
            levels[arm] = without
            found.append(statistic(levels))
        return np.array(found)

    def figures_of(self, value: Array, left_out: Array, widening: Array | float = 1.0) -> Array:
        """Returns (4, S) a statistic, its standard error and its bounds. The last three may be NaN.

        `widening` (2, S) multiplies the margins below the statistic and above it.
        """
        parts = _parts(left_out, (self.sizes if self.apart else self.sizes.sum(axis=0, keepdims=True)) > 0)
        if self.control_variate is None:
            variances, multiples = (parts**2).sum(axis=-1), self.critical_values
        else:
            variances, arm_dof = self.control_variate.steadied(parts, self.arm_dof)
            multiples = critical_value(self._welch_inverse_dof(arm_dof), self.confidence, self.sequential)
        error = np.sqrt(variances.sum(axis=0))
        margins = multiples * error * np.array([[-1], [1]]) * widening
        return np.array([value, error, *(value + margins)])

    def figures(self, statistic: Callable[[Array], Array], widening: Array | float = 1.0) -> Array:
        """Returns the `figures_of` a statistic of the levels."""
        return self.figures_of(statistic(self.levels), self.left_out(statistic), widening)

    @property
    def _is_positive(self) -> Array:
        """Whether (S,) both levels are positive, whichever bucket is left out."""
        return ((self.without > 0) | (self.sizes.sum(axis=0) == 0)).all(axis=(0, 2))

    @property
    def widening(self) -> Array | float:
        """The factors (2, S) on a comparison's lower and upper margins that allow for skew under an uneven split.

        A small arm that happens to lack the heaviest users has both a low level and a low variance. So on the side
        where its level would be higher, the variance is at least the pooled one, as in Student's test. That takes the
        arms' relative noise to be alike. With an even split the two variances are equal, and nothing changes.
        """
        if len(self.levels) < 2:
            return 1.0
        variances, sizes = ratio(_variance(self.without, self.sizes > 0), self.levels**2), self.sizes.sum(axis=2)
        pooled = (variances * ratio(sizes, sizes[::-1])).sum(axis=0)
        factor = np.sqrt(np.fmax(ratio(pooled, variances.sum(axis=0)), 1))
        return np.where(self._is_positive & (sizes < sizes[::-1]), factor, 1.0)

    def scales_of_lift(self, value: Array, left_out: Array) -> tuple[Array, Array, Array]:
        """Returns the `figures_of` a lift and of its log ratio, and where (S,) the second gives the interval."""
        widening = self.widening
        plain = self.figures_of(value, left_out, widening)
        # A ratio of positive levels is nearer to normal as a log, and its interval then stays above -100%.
        with np.errstate(divide="ignore", invalid="ignore"):
            in_logs = self.figures_of(np.log1p(value), np.log1p(left_out), widening)
        return plain, in_logs, self._is_positive & (in_logs[3] <= WIDEST_LOG)

    def figures_of_lift(self, value: Array, left_out: Array) -> Array:
        """Returns the `figures_of` a lift, or of its part within units."""
        plain, in_logs, as_log = self.scales_of_lift(value, left_out)
        plain[2:, as_log] = np.expm1(in_logs[2:, as_log])
        return plain

    @property
    def is_rare(self) -> Array:
        """Whether (S,) the treated arm has no events or all in one bucket, so that buckets say nothing of its noise."""
        return np.asarray((self.without[1] == 0).any(axis=1) & (self.levels[1] >= 0))

    def lifts(self) -> Array:
        """Returns the `figures` of each set's lift. It needs two arms and a positive control."""
        if len(self.levels) < 2:
            return np.full((4, self.sizes.shape[1]), np.nan)
        found = self.figures_of_lift(lift(self.levels), self.left_out(lift))
        if (is_rare := self.is_rare).any():
            found[3, is_rare] = np.maximum(found[3], self._bound_on_rare_events())[is_rare]
        return found

    def _rare_ratio(self) -> tuple[Array, Array, Array]:
        """Returns (S,) a ratio of Poisson rates with one more treated event, and its two degrees of freedom.

        The control counts as the number of events that would give it its noise.
        """
        used, weights = self.sizes[0] > 0, self.sizes.sum(axis=2)
        with np.errstate(divide="ignore", invalid="ignore"):
            n_events = np.minimum(self.levels[0] ** 2 / _variance(self.without[0], used), MOST_EVENTS)
            per_event = weights[0] / (n_events * weights[1])
        return lift(self.levels) + 1 + per_event, 2 * (self.levels[1] > 0) + 2, 2 * n_events

    def _bound_on_rare_events(self) -> Array:
        """Returns (S,) the upper bound on a ratio of Poisson rates, less one, for a treated arm that `is_rare`."""
        rates, *dof = self._rare_ratio()
        return np.asarray(rates * fdtri(*dof, ndtr(self.critical_values)) - 1)

    def rare_multiples(self) -> Array:
        """Returns the critical values (S,) at which the bound on rare events would be zero."""
        rates, *dof = self._rare_ratio()
        return np.asarray(ndtri(fdtr(*dof, ratio(np.ones_like(rates), rates))))


def lift(levels: Array) -> Array:
    """Returns the lift of two arms' levels, which is NaN unless the control's is positive."""
    return ratio(levels[1], levels[0]) - 1


def widening_of_difference(subtracted: Array | float, other: Array | float) -> Array:
    """Returns the allowance for skew of one lift less another. That of the subtracted one lies on the other side."""
    return np.asarray(np.maximum(np.flip(subtracted, 0), other))


def sign_of(figures: Array) -> Array:
    """Returns 1 or -1 where the interval of (4, ...) figures lies on that side of zero, and otherwise 0."""
    return np.asarray(1 * (figures[2] > 0) - (figures[3] < 0))


def as_findings(**named: Array) -> list[list[Finding]]:
    """Returns the findings of each of S sets, from each diagnostic's (4, S) figures. One with no value is left out."""
    figures = np.array([*named.values()])
    by_set = np.where(np.isnan(figures), None, figures).transpose(2, 0, 1).tolist()  # type: ignore[call-overload]
    return [
        [Finding(name, None, *row) for name, row in zip(named, rows, strict=True) if row[0] is not None]
        for rows in by_set
    ]


def level_findings(jackknife: Jackknife) -> list[list[Finding]]:
    """Returns each set's `overall_level` in the ARMS that have data. The overall effect is their difference."""
    arms = ARMS if len(jackknife.levels) == len(ARMS) else ()
    return [
        [Finding(OVERALL_LEVEL, arm, level) for arm, level in zip(arms, levels, strict=False) if not np.isnan(level)]
        for levels in jackknife.levels.T.tolist()
    ]


def findings(jackknife: Jackknife) -> list[list[Finding]]:
    """Returns each set's `overall_effect` and `overall_lift`, where they exist."""
    return as_findings(overall_effect=jackknife.figures(contrast, jackknife.widening), overall_lift=jackknife.lifts())
