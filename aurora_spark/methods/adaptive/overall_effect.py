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

from aurora_spark.checks.overall import Jackknife
from aurora_spark.checks.overall_sums import OverallSums
from aurora_spark.core.block import Array, Block, contrast, ratio
from aurora_spark.core.groups import Groups
from aurora_spark.core.passes import Pass
from aurora_spark.core.problem import Problem
from aurora_spark.methods.adaptive.coefficients import log_odds_of_t

# An effect counts as clear by a single look at this confidence, so that no estimate depends on a run's settings.
CONFIDENCE = 0.95
# The units' sum is kept within one standard error of a clear effect, and within this share of it. A barely clear effect
# is overstated by about as much.
LARGEST_GAP = 0.25


class OverallEffect(NamedTuple):
    """The overall effects of G groups. The first three arrays are infinite where the effect is not clear."""

    log_odds: Array  # the log Bayes factor for an effect
    lowest: Array  # that the units' weighted estimates may add up to, in the metric's units
    highest: Array
    volumes: Array  # (A, G) the denominators of the units that all arms saw, or NaN for a total

    @property
    def is_clear(self) -> Array:
        """The mask (G,) of the groups whose overall effect is clear."""
        return np.isfinite(self.log_odds)

    def weights(self, block: Block, groups: Groups) -> Array:
        """Returns each unit's weight (N,) in the overall effect: 1 for a total, and otherwise its share of volume."""
        if np.isnan(self.volumes).all():
            return np.ones(len(block))
        return ratio(block.totals.denominator, groups.each(self.volumes), 0.0).mean(axis=0) * ~np.isnan(block.aggregate)


def overall_pass(problems: Sequence[Problem]) -> Pass:
    """Returns the pass whose result is the groups' `OverallEffect`."""
    problems = [replace(one, level=CONFIDENCE, sequential=False) for one in problems]
    return Pass(partial(OverallSums.of, problems), partial(_solve, problems))


def _is_clear(figures: Array) -> Array:
    return (figures[2] > 0) | (figures[3] < 0)


def _solve(problems: Sequence[Problem], sums: OverallSums) -> OverallEffect:
    jackknife = Jackknife.of_tasks(sums.cells, problems)
    effect = rate = jackknife.figures(contrast, jackknife.widening)
    is_clear = _is_clear(effect) | _is_clear(jackknife.lifts())
    if sums.rates is not None:
        # No unit's own effect holds the mix. So the rate stands in, unless the whole is clear and the mix is not.
        whole, left_out = sums.rates.whole.effect, sums.rates.left_out.effect.swapaxes(1, 2)
        rate = jackknife.figures_of(whole, left_out, jackknife.widening)
        mix = jackknife.figures_of(effect[0] - whole, jackknife.left_out(contrast) - left_out)
        is_clear &= ~_is_clear(mix)
        effect, is_clear = np.where(is_clear, effect, rate), is_clear | _is_clear(rate)
    value, error, lower, upper = effect
    is_clear &= np.isfinite(error + rate[1])
    # The margin towards zero holds the allowance for skew, which the standard error lacks.
    t = ratio(np.abs(value) * jackknife.critical_values, np.where(value > 0, value - lower, upper - value), np.inf)
    gap = np.minimum(error, LARGEST_GAP * np.abs(value))
    return OverallEffect(
        log_odds=np.where(is_clear, log_odds_of_t(t, jackknife.dof), -np.inf),
        lowest=np.where(is_clear, (value - gap).clip(*rate[2:]), -np.inf),
        highest=np.where(is_clear, (value + gap).clip(*rate[2:]), np.inf),
        volumes=sums.overall.volumes_in_both if len(sums.cells[0]) == 2 else sums.overall.totals.denominator,
    )
