"""The library's scoring of methods on the user's own data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import pandas as pd

from aurora_spark.api.frames import first_frame, pack_frames
from aurora_spark.api.keywords import Frame, Keywords
from aurora_spark.engines.choice import engine_for
from aurora_spark.errors import SettingsError
from aurora_spark.run.findings import log_warnings
from aurora_spark.run.scoring import DEFAULT_METHODS, choose_all, compare_periods, listed, truth_settings
from aurora_spark.settings import Settings


def evaluate(
    df: Frame | Mapping[str, Frame],
    truth: Frame | Mapping[str, Frame],
    *,
    methods: Sequence[Any] = DEFAULT_METHODS,
    before: Frame | None = None,
    assignments: Frame | None = None,
    attributes: Frame | None = None,
    experiments: Frame | None = None,
    **settings: Unpack[Keywords],
) -> pd.DataFrame:
    """Estimate from one period, and score against the aggregate of the same units in another.

    Args:
        df: The period to estimate from: a frame, as for `estimate_effects`.
        truth: The other period, in the same columns. Both must be Spark DataFrames, or neither.
        methods: The methods to score. The aggregate is always scored, as the baseline.
        before: The period before `df`, as for `estimate_effects`. It adjusts every method but the baseline.
        assignments, attributes, experiments: As for `estimate_effects`. The first and the last serve both periods.
        **settings: The keywords of `estimate_effects`. `method` alone scores just that method, and beside `methods`
            it is scored too. Each method takes the `options` that it has, and one that no method has is an error.

    Returns:
        A pandas DataFrame with a row for each `arm`, `metric` and `method`. It has the `units` with an aggregate in
        both periods, the `mse` over them, and its `percent_change` from the aggregate's, with a `std_error`.

    Raises:
        SettingsError, DataError: As in `estimate_effects`, or if the periods share no unit.

    Example:
        >>> from aurora_spark.simulate.ads import AdTraffic
        >>> rows = AdTraffic(units=1000, buckets=8).tables()[0].to_pandas()
        >>> scores = evaluate(rows.query("bucket < 4"), rows.query("bucket >= 4"), method="auto")
        >>> scores.query("percent_change < 0")[["metric", "method"]].values.tolist()
        [['cpc', 'auto'], ['ctr', 'auto']]
    """
    if engine_for(first_frame(df)).name != engine_for(first_frame(truth)).name:
        raise SettingsError("df and truth must both be Spark DataFrames, or neither.")
    checked = Settings.of(**settings)
    if settings.get("method") is not None:
        methods = [*([] if methods is DEFAULT_METHODS else listed(methods)), checked.method]
    estimators = choose_all(checked, methods)
    periods = (
        pack_frames(
            df, checked, before=before, assignments=assignments, attributes=attributes, experiments=experiments
        ),
        pack_frames(truth, truth_settings(checked, None), assignments=assignments, experiments=experiments),
    )
    for packed_input in periods:
        log_warnings(packed_input)
    return compare_periods(*periods, estimators)
