"""The keys by which the checks ask the stage to divide its overall sums."""

from __future__ import annotations

from aurora_spark.checks.exposure_timing import DAILY_EDGES, EDGES, FOLDS, HOUR, SHORT_EDGES
from aurora_spark.engines.interface import Relation
from aurora_spark.input.times import DAY, SECOND
from aurora_spark.packing.user_ids import USER_HASH
from aurora_spark.warehouse.events import EARLIER, NOW, UNASSIGNED, UNEXPOSED
from aurora_spark.warehouse.precision import MOMENT, Precision
from aurora_spark.warehouse.user_weights import hash_limit

# The cells follow at most this share of the users who are in no experiment, who may far outnumber the others.
MOST_UNASSIGNED = hash_limit(1 / 8)


def lag_edges(precision: Precision) -> tuple[int, ...]:
    """Returns the edges of the bins of lags that such times can tell apart."""
    return DAILY_EDGES if precision.step == DAY else EDGES


def days_reached(precision: Precision) -> int:
    """Returns how many days before that of an exposure can hold its lags."""
    return -(-lag_edges(precision)[-1] * SECOND // DAY)


def _with_lags(pairs: Relation, edges: tuple[int, ...]) -> Relation:
    """Adds `lag` and `lag_fold`. Each step is a column of its own, so that an engine works it out only once."""
    kept, short = [*pairs.types], SHORT_EDGES if edges == EDGES else edges
    is_timed = f"outcome IN ({NOW}, {EARLIER}, {UNEXPOSED})"
    pairs = pairs.select(*kept, size=f"CASE WHEN {is_timed} THEN abs({MOMENT} - exposed) ELSE {edges[-1] * SECOND} END")
    hourly = f"CAST(floor(size / {HOUR * SECOND}e0 + {len(short)}.5e0) AS INTEGER)"
    whens = " ".join(f"WHEN size < {edge * SECOND} THEN {number}" for number, edge in enumerate(short, 1))
    pairs = pairs.select(*kept, bin=f"CASE WHEN size >= {edges[-1] * SECOND} THEN NULL {whens} ELSE {hourly} END")
    return pairs.select(
        *kept,
        lag=f"CASE WHEN outcome = {NOW} THEN bin ELSE -bin END",
        lag_fold=f"CASE WHEN outcome <> {NOW} AND bin > 0 THEN fold % {FOLDS} END",
    )


def probed(precision: Precision | None, sample_limit: int | None, pairs: Relation) -> Relation:
    """Returns the pairs with the bin of each event's `lag`, and the `lag_fold` of one before exposure.

    With no precision there are no lags. With a `sample_limit`, the `sampled` users include some who are not assigned.
    """
    if sample_limit is not None:
        limit = min(sample_limit, MOST_UNASSIGNED)
        is_followed = f"outcome = {UNASSIGNED} AND {USER_HASH} BETWEEN -{limit} AND {limit}"
        others = (name for name in pairs.types if name != "sampled")
        pairs = pairs.select(*others, sampled=f"CASE WHEN {is_followed} THEN {USER_HASH} ELSE sampled END")
    return pairs if precision is None else _with_lags(pairs, lag_edges(precision))
