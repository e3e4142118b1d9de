"""The keys by which the checks ask the stage to divide its overall sums, as SQL over a pair of an event and a user."""

from __future__ import annotations

from aurora_spark.checks.exposure_timing import DAILY_EDGES, EDGES, FOLDS, HOUR, SHORT_EDGES
from aurora_spark.read.times import DAY, SECOND
from aurora_spark.warehouse.assignments import USER
from aurora_spark.warehouse.events import EARLIER, NOW, UNASSIGNED, UNEXPOSED
from aurora_spark.warehouse.precision import MOMENT, Precision
from aurora_spark.warehouse.users import hash_limit

# The cells follow at most this share of the users who are in no experiment, who may far outnumber the others.
MOST_UNASSIGNED = hash_limit(1 / 8)


def lag_edges(precision: Precision) -> tuple[int, ...]:
    """Returns the edges of the bins of lags that such times can tell apart."""
    return DAILY_EDGES if precision.step == DAY else EDGES


def days_reached(precision: Precision) -> int:
    """Returns how many days before that of an exposure can hold its lags."""
    return -(-lag_edges(precision)[-1] * SECOND // DAY)


def _lag_bin(edges: tuple[int, ...]) -> str:
    size, short = f"abs({MOMENT} - exposed)", SHORT_EDGES if edges == EDGES else edges
    hourly = f"{len(short)} + floor({size} / {HOUR * SECOND}e0 + 0.5e0)"
    whens = " ".join(f"WHEN {size} < {edge * SECOND} THEN {number}" for number, edge in enumerate(short, 1))
    number = f"CASE WHEN {size} >= {short[-1] * SECOND} THEN {hourly} {whens} END"
    return f"{number} * CASE WHEN {MOMENT} < exposed THEN -1 ELSE 1 END"


def probes(precision: Precision | None, sample_limit: int | None) -> dict[str, str]:
    """Returns the bin of an event's `lag`, the `lag_fold` of one before exposure, and the hash of a `sampled` user.

    With no precision there are no lags. With a `sample_limit`, the sample takes in users who are not yet assigned.
    """
    found = {}
    if precision is not None:
        reach = lag_edges(precision)[-1] * SECOND
        is_near = f"abs({MOMENT} - exposed) < {reach} AND outcome IN ({NOW}, {EARLIER}, {UNEXPOSED})"
        found["lag"] = f"CASE WHEN {is_near} THEN {_lag_bin(lag_edges(precision))} END"
        found["lag_fold"] = f"CASE WHEN outcome <> {NOW} AND {is_near} THEN fold % {FOLDS} END"
    if sample_limit is not None:
        limit = min(sample_limit, MOST_UNASSIGNED)
        is_followed = f"outcome = {UNASSIGNED} AND {USER} BETWEEN -{limit} AND {limit}"
        found["sampled"] = f"CASE WHEN {is_followed} THEN {USER} ELSE sampled END"
    return found
