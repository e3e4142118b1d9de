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
    """

    n_units: int
    buckets: tuple[str, ...]
    covariates: tuple[str, ...] = ()
    level: float = 0.95
    seed: int = 0

    def sampler(self, units: float) -> Sampler:
        """Keeps about `units` units, or all if there are no more."""
        return Sampler(units / self.n_units, self.seed)
