"""What a group's overall effect says of its units.

The prior is learnt from units that count by their precision, each on a scale that tames its largest values. The overall
effect counts them by volume and tames nothing, so it can be clear where the prior sees little. Where it is, it is
evidence against no effect, and it bounds what the units' estimates may add up to.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, Block, contrast, ratio
from aurora_spark.core.groups import Groups
from aurora_spark.core.passes import Pass
from aurora_spark.core.problem import Problem
from aurora_spark.lifts.decomposition import rate_weights
from aurora_spark.lifts.overall import Jackknife, sign_of
from aurora_spark.lifts.overall_sums import Jackknives, OverallSums
from aurora_spark.methods.adaptive.coefficients import log_odds_of_t

# An effect counts as clear by a single look at this confidence, so that no estimate depends on a run's settings.
CONFIDENCE = 0.95
# The units' sum is kept within one standard error of a clear effect, and within this share of it. One standard error
# is nearly half of a barely clear effect, which a reader would take for another answer.
LARGEST_GAP = 0.25
# The signs of a lower bound and of an upper one, as a column.
SIDES = np.array([[-1.0], [1.0]])


class OverallEffect(NamedTuple):
    """The overall effects of G groups. The first two arrays are infinite where nothing is clear."""

    log_odds: Array  # the log Bayes factor for an effect
    bounds: Array  # (2, G) on what the units' weighted estimates may add up to, in the metric's units
    volumes: Array  # (A, G) the denominators of the units that all arms saw, or NaN for a total

    @property
    def is_clear(self) -> Array:
        """The mask (G,) of the groups whose overall effect is clear."""
        return np.isfinite(self.log_odds)

    @property
    def is_bounded(self) -> Array:
        """The mask (G,) of the groups whose sum has bounds."""
        return np.isfinite(self.bounds[0])

    def weights(self, block: Block, groups: Groups) -> Array:
        """Returns each unit's weight (N,) in the overall effect: 1 for a total, and otherwise its share of volume."""
        if np.isnan(self.volumes).all():
            return np.ones(len(block))
        return np.nan_to_num(rate_weights(block, groups, self.volumes))


def overall_pass(problems: Sequence[Problem]) -> Pass:
    """Returns the pass whose result is the groups' `OverallEffect`."""
    problems = [replace(one, level=CONFIDENCE, sequential=False) for one in problems]
    return Pass(partial(OverallSums.of, problems), partial(_solve, problems))


def _is_clear(figures: Array) -> Array:
    return np.asarray(sign_of(figures) != 0)


def _log_odds(figures: Array, jackknife: Jackknife) -> Array:
    """Returns the evidence for an effect. Its margin towards zero holds the allowance for skew, so that gives t."""
    value, _, lower, upper = figures
    t = ratio(np.abs(value) * jackknife.critical_values, np.where(value > 0, value - lower, upper - value), np.inf)
    return log_odds_of_t(t, jackknife.dof)


def _solve(problems: Sequence[Problem], sums: OverallSums) -> OverallEffect:
    jackknife, by_bucket = Jackknives.of(sums.cells, problems)
    effect = rate = jackknife.figures(contrast, jackknife.widening)
    is_clear = is_rate_clear = _is_clear(effect) | _is_clear(jackknife.lifts())
    has_mix = np.zeros(len(problems), dtype=bool)
    if sums.rates is not None:
        # No unit's own effect holds the mix, so the units of a ratio add up to its rate.
        whole, left_out = sums.rates.whole.effect, sums.rates.left_out.effect.swapaxes(1, 2)
        rate = by_bucket.figures_of(whole, left_out, jackknife.widening)
        has_mix = _is_clear(by_bucket.figures_of(effect[0] - whole, by_bucket.left_out(contrast) - left_out))
        is_rate_clear = _is_clear(rate)

    # A rate that is clear by itself is one more chance for a fluke, so it bounds the sum only by its interval.
    trusts_effect, trusts_rate = np.isfinite(rate[1]) & [is_clear & ~has_mix, is_rate_clear & (is_clear | has_mix)]
    bounds = np.where(is_rate_clear | trusts_effect, rate[2:], SIDES * np.inf)
    bounds = np.where(trusts_rate, rate[0] + SIDES * np.minimum(rate[1], LARGEST_GAP * np.abs(rate[0])), bounds)
    # With no mix to explain a gap, the sum lies well inside the whole effect's interval too, if the rate's allows.
    inside = ((effect[0] + SIDES * effect[1] + effect[2:]) / 2).clip(*rate[2:])
    bounds = np.where(trusts_effect, bounds.clip(*inside), bounds)

    of_rate = _log_odds(rate, jackknife if sums.rates is None else by_bucket)
    log_odds = np.where([trusts_effect, trusts_rate], [_log_odds(effect, jackknife), of_rate], -np.inf)
    totals, in_both, _ = sums.overall(problems, jackknife)
    volumes = in_both if len(in_both) == 2 else totals.denominator
    return OverallEffect(log_odds.max(axis=0), np.where(np.isnan(bounds), SIDES * np.inf, bounds), volumes)
