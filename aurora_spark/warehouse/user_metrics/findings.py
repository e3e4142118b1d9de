"""What a run says of a comparison's user-level metric: what its cap removed, and how many windows are still open."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, ratio
from aurora_spark.core.records import Finding
from aurora_spark.lifts.overall import ARMS
from aurora_spark.text.number_text import as_amount, as_days, as_size
from aurora_spark.warehouse.event_arrays import NULL
from aurora_spark.warehouse.events import EventSums
from aurora_spark.warehouse.grains import BY_FOLD, CAPPED, OF_USERS
from aurora_spark.warehouse.outcomes import NOW
from aurora_spark.warehouse.user_metrics.definitions import UserMetric, UserMetrics
from aurora_spark.wording import counted


class UserTallies(NamedTuple):
    """One user-level metric's sums (S,) by stratum. `removed` and `kept` are weighted amounts of its numerator."""

    metric: UserMetric
    divisor: float
    n_users: Array
    n_closed: Array
    n_capped: Array
    removed: Array
    kept: Array

    @classmethod
    def by_name(cls, metrics: UserMetrics, sums: EventSums) -> Mapping[str, UserTallies]:
        """Returns the tallies of each user-level metric."""

        def by_stratum(grain: int, metric: int, name: str) -> Array:
            rows = sums.of_metric(grain, metric)
            rows = rows.filter(rows["stratum"].is_valid())
            values = rows[name].to_numpy() * (rows["outcome"].fill_null(NOW).to_numpy() == NOW)
            return np.bincount(rows["stratum"].to_numpy(), values, len(sums.users.strata))

        return {
            one.of_sums.name: cls(
                one,
                divisor=metrics.layout.measures[one.of_sums.numerator].divisor,
                n_users=by_stratum(OF_USERS, NULL, "n_rows"),
                n_closed=by_stratum(OF_USERS, one.position, "n_rows"),
                n_capped=by_stratum(CAPPED, one.position, "n_rows"),
                removed=by_stratum(CAPPED, one.position, "weights"),
                kept=by_stratum(BY_FOLD, NULL, f"m{one.of_sums.numerator}"),
            )
            for one in metrics.metrics
        }

    def _of_window(self, strata: Sequence[Array]) -> Finding:
        n_users, n_closed = (int(values[np.concatenate(strata)].sum()) for values in (self.n_users, self.n_closed))
        n_open = n_users - n_closed
        message = f"Events count for {as_days(self.metric.of_events.window or 0)} from each user's exposure. "
        if not n_closed:
            message += f"None of the {counted(n_users, 'user')} has had that long yet, so there are no figures."
        elif n_open:
            message += f"{n_open:,} of the {counted(n_users, 'user')} have not had that long, and are left out."
        else:
            message += "No window is still open."
        return Finding("window", "open", float(n_open), message=message)

    def _of_cap(self, strata: Sequence[Array], limit: float) -> Iterator[Finding]:
        by_stratum = self.n_capped, self.removed, self.kept
        n_capped, removed, kept = (np.array([values[own].sum() for own in strata]) for values in by_stratum)
        shares, given = ratio(removed, removed + kept, 0.0), self.metric.of_events.cap
        if np.isinf(limit):
            yield Finding(
                "cap", "limit", message=f"No user is capped, since {given} of the users' totals is not positive."
            )
            return
        message = (
            f"The cap of {as_amount(limit).lstrip('+')} a user{f' ({given})' * isinstance(given, str)} removed "
            f"{as_size(shares[0])} of the control's total, from {counted(round(n_capped[0]), 'user')}, and "
            f"{as_size(shares[1])} of this arm's, from {n_capped[1]:,.0f}. The lift omits any change above the cap."
        )
        yield Finding("cap", "limit", limit, message=message)
        for arm, share, n_users in zip(ARMS, shares.tolist(), n_capped.tolist(), strict=True):
            yield from (Finding("cap", f"removed_{arm}", share), Finding("cap", f"users_{arm}", n_users))

    def findings(self, strata: Sequence[Array], arm_number: int) -> Iterator[Finding]:
        """Yields the findings of a comparison of two arms with these strata, in the group that has this arm."""
        if self.metric.span:
            yield self._of_window(strata)
        if self.metric.limits is not None:
            yield from self._of_cap(strata, float(self.metric.limits[arm_number]) / self.divisor)
