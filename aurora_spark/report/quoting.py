"""The one rule for which of a unit's two lifts to quote. Every table of the page follows it."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from aurora_spark.core.block import Array
from aurora_spark.lifts.raw_lift import RawLifts
from aurora_spark.text.answer import Criteria
from aurora_spark.text.number_text import as_setting

# An own lift is precise if its interval keeps the unit's treated level within this share of the estimate. A rougher
# one is mostly noise, and a reader who sees it may quote it all the same.
PRECISE_SHARE = 0.2
# The columns of `effects` to quote. The codes of `choose` are positions here.
QUOTES = ("lift", "raw_lift")


def choose(figures: Mapping[str, Array], sides: Array) -> dict[str, Array]:
    """Returns each row's `quote`, whether its lifts `disagree`, and whether its own lift `is_precise`.

    `figures` holds columns of `effects`, and `sides` is 1 or -1 for a call, and otherwise 0.
    """
    own = RawLifts(*(figures[name] for name in RawLifts._fields))
    is_precise = 1 + own.raw_lift_upper <= (1 + PRECISE_SHARE) * (1 + own.raw_lift)
    is_wider = own.raw_lift_upper - own.raw_lift_lower > figures["lift_upper"] - figures["lift_lower"]
    is_own = is_precise & ~is_wider & (sides * own.raw_lift >= 0)
    return {
        "quote": np.where(is_own, 1, np.where(np.isnan(figures["lift"]), np.nan, 0)),
        "disagree": 1.0 * own.exclude(figures["lift"]),
        "is_precise": 1.0 * is_precise,
    }


def in_words(criteria: Criteria) -> str:
    """Returns the rule as the page explains it."""
    one, many = criteria.noun
    return (
        f"Each row says which lift to quote. The pooled lift borrows from similar {many}, which takes out most of the "
        f"noise. The own lift rests on one {one}'s data alone. It is shown only if it is known to about "
        f"±{as_setting(PRECISE_SHARE)}, and is the one to quote only if it is the more precise and does not go against "
        f"the verdict. Own data disagree if the pooled lift lies outside their interval, as it does by chance in about "
        f"{as_setting(round(1 - criteria.level, 9))} of rows. The control level is as measured, noise included, so for "
        f"a small {one} the effect divided by it is not the lift."
    )
