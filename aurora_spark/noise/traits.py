"""A unit's size and level, as the noise model sees them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from aurora_spark.core.block import Array
from aurora_spark.noise.views import View


@dataclass(frozen=True)
class Traits:
    """Puts a unit's size and level on scales of order one, free of the metric's unit of measure."""

    mean_level: float
    level_sd: float
    prior_weight: float  # the denominator at which a unit's own level counts for half
    positive: bool
    size_centre: float
    size_sd: float
    level_range: tuple[float, float] = (-20.0, 20.0)

    @classmethod
    def learn(cls, units: View, has_level: bool) -> Traits:
        size = np.log(units.denominator)
        sized = float(size.mean()), max(float(size.std()), 0.5)
        level = units.numerator / units.denominator
        weight = np.minimum(units.denominator / np.quantile(units.denominator, 0.75), 1)
        mean = float(np.average(level, weights=weight))
        within = units.squares.sum() / max(units.dof.sum(), 1)
        total = float(np.average((level - mean) ** 2, weights=weight))
        between = max(total - within * np.average(1 / units.denominator, weights=weight), 0.02 * total)
        if not has_level or between <= 1e-20 * mean**2:
            return cls(0.0, 0.0, 0.0, False, *sized)
        weight_of_prior = max(within / between, 1e-6 * float(units.denominator.min()))
        traits = cls(mean, between**0.5, weight_of_prior, bool(level.min() >= 0), *sized)
        seen = traits.level(units)
        return replace(traits, level_range=(float(seen.min()), float(seen.max())))

    def size(self, denominator: Array) -> Array:
        """In (-1, 1)."""
        return np.tanh((np.log(np.maximum(denominator, 1e-300)) - self.size_centre) / (2 * self.size_sd))

    def level(self, units: View) -> Array:
        """The metric over both arms, shrunk for small units. On a log scale if it is never negative."""
        if not self.level_sd:
            return np.zeros_like(units.denominator)
        weight = self.prior_weight / (units.denominator + self.prior_weight)
        own = units.numerator / (units.denominator + self.prior_weight)
        if not self.positive:
            return np.arcsinh((own + (weight - 1) * self.mean_level) / self.level_sd).clip(*self.level_range)
        own = np.maximum(own / self.mean_level, 0)
        # Shrinking to the mean alone would swamp a well measured level that is orders of magnitude below it.
        anchor = (own + weight) ** np.square(np.square(1 - weight))
        return np.log(own + weight * anchor).clip(*self.level_range)
