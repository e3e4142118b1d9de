"""What a comparison can expect of more days: how wide its overall interval will be, and how long it must wait.

A figure is given only if it would hardly change were the noise as far off as it well may be. Otherwise its row has no
value, and its message says why.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from aurora_spark.core.block import Array
from aurora_spark.core.records import Finding
from aurora_spark.lifts.forecast import Forecast

FORECASTS = DAYS_NEEDED, EXPECTED_WIDTH = "days_needed", "expected_width"
# The width is forecast after one more week, and after four.
WIDTH_DAYS = (7, 28)
# A wait and a width are meant to come true to within these factors.
WAIT_FACTOR, WIDTH_FACTOR = 1.5, 1.25
TOO_EARLY = "it takes two days of a positive metric to tell how its noise falls"
BUILDING_UP = "its traffic is still building up, and it takes a week to see how far"
FEW_SOURCES = "its noise comes from too few users, buckets or days to be measured well"
TOO_SENSITIVE = "a small error in measuring the noise would change the wait a lot"
BY_CHANCE = "there are about enough data, and the interval is wide only by chance, which may pass on any day"


def _first_day(is_enough: Array) -> float:
    return float(is_enough.argmax()) if is_enough.any() else np.inf


class Outlook(NamedTuple):
    """An overall lift, and its `forecast` if there is one.

    Its interval reaches `critical_value` standard errors each way, on the log scale.
    """

    lift: Finding
    forecast: Forecast | None
    critical_value: float

    def _wait(self, subject: str, is_enough: Callable[[Array], Array]) -> Finding:
        """Returns the wait for the first day on which a series of variances `is_enough`."""
        if self.forecast is None:
            return Finding(DAYS_NEEDED, subject, message=TOO_EARLY)
        if self.forecast.is_building_up:
            return Finding(DAYS_NEEDED, subject, message=BUILDING_UP)
        shortest, days, longest = (_first_day(is_enough(variances)) for variances in self.forecast.with_range())
        if days and days / WAIT_FACTOR <= shortest and longest <= days * WAIT_FACTOR:
            return Finding(DAYS_NEEDED, subject, days)
        reason = FEW_SOURCES if not self._is_measured(1) else TOO_SENSITIVE if days else BY_CHANCE
        return Finding(DAYS_NEEDED, subject, message=reason)

    def _is_measured(self, day: int) -> bool:
        """Says whether the forecast of a day's variance is known to within WIDTH_FACTOR.

        The variance is held to the factor that its root is allowed, since its error is unsure too.
        """
        return self.forecast is not None and bool(self.forecast.factors[day] <= WIDTH_FACTOR)

    def _widths(self, variances: Array) -> Array:
        assert self.lift.value is not None
        return np.asarray((1 + self.lift.value) * 2 * np.sinh(self.critical_value * np.sqrt(variances)))

    def until_known_to(self, threshold: float) -> Finding:
        """Returns the wait until the interval reaches no further than the threshold each way."""
        assert self.lift.ci_lower is not None and self.lift.ci_upper is not None
        if self.lift.ci_upper - self.lift.ci_lower <= 2 * threshold:
            return Finding(DAYS_NEEDED, "overall", 0.0)
        return self._wait("overall", lambda variances: self._widths(variances) <= 2 * threshold)

    def until_settled(self, limit: float) -> Finding:
        """Returns the wait until the interval more likely than not lies all on one side of a guardrail's limit.

        More data move the estimate by a normal amount, whose variance is what the estimate's own loses.
        """

        def is_likely(variances: Array) -> Array:
            assert self.lift.value is not None
            gap, reach = abs(np.log1p(limit) - np.log1p(self.lift.value)), self.critical_value * np.sqrt(variances)
            move = np.sqrt(np.maximum(variances[0] - variances, 1e-300))
            return np.asarray(ndtr((gap - reach) / move) + ndtr((-gap - reach) / move) >= 0.5)

        return self._wait("guardrail", is_likely)

    def expected_widths(self) -> Iterator[Finding]:
        """Yields the width that the interval is expected to have after each of WIDTH_DAYS."""
        for day in WIDTH_DAYS:
            if self.forecast is None or not self._is_measured(day):
                yield Finding(EXPECTED_WIDTH, str(day), message=TOO_EARLY if self.forecast is None else FEW_SOURCES)
            else:
                yield Finding(EXPECTED_WIDTH, str(day), float(self._widths(self.forecast.variances[day])))
