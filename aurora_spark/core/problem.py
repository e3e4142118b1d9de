"""What a fit knows before it has seen any unit."""

from __future__ import annotations

from dataclasses import dataclass

from aurora_spark.core.sampling import Sampler


@dataclass(frozen=True)
class Problem:
    """What is known of one group, arm and metric before any pass.

    Attributes:
        n_units: N, the units in the group.
        buckets: The K bucket labels, in the order of a block's rows.
        covariates: The names of the C rows of a block's `covariates`.
        level: The setting of that name: the confidence of the intervals.
        seed: Seeds every sample and tie-break.
        factor: The metric's constant factor, which the numerators include.
        is_total: Whether the metric is a total, whose denominators are the cells' planned shares of the traffic.
        is_high_rate: Whether the metric is known to be a rate above 50%, which adjusted cells no longer show.
        has_before: Whether the blocks have an earlier period.
    """

    n_units: int
    buckets: tuple[str, ...]
    covariates: tuple[str, ...] = ()
    level: float = 0.95
    seed: int = 0
    factor: float = 1.0
    is_total: bool = False
    is_high_rate: bool = False
    has_before: bool = False

    def sampler(self, units: float) -> Sampler:
        """Keeps about `units` units, or all if there are no more."""
        return Sampler(units / self.n_units, self.seed)
