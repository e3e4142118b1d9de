"""Whether the events that found no user look like those of assigned users under other ids.

Users outside every experiment leave such events too, and rightly. So their share alone says nothing.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable

import numpy as np
from scipy.special import stdtrit

from aurora_spark.core.block import Array, ratio

ALARM = 1e-4
# A smaller share of the events, or of the users, cannot bias a lift by much.
LEAST_SHARE = 0.02
# A share is trusted once it is of this many ids.
FEWEST_IDS = 20
# A trend is sought over at least this many days.
FEWEST_DAYS = 5
# The part of an id that tells users apart: a number, or a hash or a UUID in hexadecimal.
_CORE = re.compile(r"[0-9a-f]{8}[0-9a-f-]*|\d+", re.IGNORECASE)

# What comes before and after the core of an id.
Form = tuple[str, str]


def split_id(text: str) -> tuple[Form, str]:
    """Returns an id's form, and its longest core."""
    if (core := max(_CORE.finditer(text), key=lambda found: len(found[0]), default=None)) is None:
        return (text, ""), ""
    return (text[: core.start()].strip().lower(), text[core.end() :].strip().lower()), core[0]


def common_forms(ids: Iterable[str]) -> list[Form]:
    """Returns the forms that a fair share of these ids have, the commonest first."""
    counts = Counter(form for form, core in map(split_id, ids) if core)
    return [form for form, n in counts.most_common() if n >= max(LEAST_SHARE * counts.total(), FEWEST_IDS)]


def move_with_enrolment(n_events: Array, n_unassigned: Array, exposed_share: Array, n_new_users: Array) -> bool:
    """Says whether events pass from the assigned ids to others as the users are exposed, as after a login.

    The arrays (D,) are by day. New users bring visits of their own, which is allowed for. A business that grows gains
    unassigned events too, but loses no assigned ones.
    """
    if len(n_events) < FEWEST_DAYS or np.ptp(exposed_share) < 1 / 2:
        return False
    others = np.column_stack([np.ones(len(n_events)), n_new_users / n_events])
    x, y = (own - others @ np.linalg.lstsq(others, own, None)[0] for own in (exposed_share, n_unassigned / n_events))
    slope, dof = float(ratio(x @ y, x @ x, 0.0)), len(x) - 3
    variance = ratio(((y - slope * x) ** 2).sum() / dof, x @ x, np.inf)
    gain, loss = (np.cov(exposed_share, own)[0, 1] for own in (n_unassigned, n_unassigned - n_events))
    is_clear = slope > stdtrit(dof, 1 - ALARM) * np.sqrt(variance)
    return bool(is_clear and slope > 2 * LEAST_SHARE and 0 < gain < 2 * loss)


def lack_their_visits(n_users: int, n_with_events: int, n_with_visit: int, unassigned_share: float) -> bool:
    """Says whether many users have no events at all, though nearly all the others have one at their exposure.

    Exposure then takes a visit, so those users made one, and enough events found no user for it to be among them.
    """
    n_missing = n_users - n_with_events
    is_triggered = n_with_events >= FEWEST_IDS and n_with_visit >= (1 - 5 * LEAST_SHARE) * n_with_events
    return (
        is_triggered
        and n_missing >= max(LEAST_SHARE * n_users, FEWEST_IDS)
        and unassigned_share > n_missing / n_users / 2
    )
