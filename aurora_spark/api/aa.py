"""The library's A/A test."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Unpack

import pandas as pd

from aurora_spark.api.frames import pack_frames
from aurora_spark.api.keywords import Frame, Keywords
from aurora_spark.run.aa import DEFAULT_SPLITS, choose_for_aa, false_calls
from aurora_spark.run.findings import log_warnings
from aurora_spark.settings import Settings


def aa_test(
    df: Frame | Mapping[str, Frame],
    *,
    splits: int = DEFAULT_SPLITS,
    before: Frame | None = None,
    assignments: Frame | None = None,
    attributes: Frame | None = None,
    experiments: Frame | None = None,
    **settings: Unpack[Keywords],
) -> pd.DataFrame:
    """Measure the false-call rate on your own data, from its control arm alone.

    The control's buckets are randomly assigned to two arms, between which no unit has an effect, and each such split is
    fitted just as a run would be. Treated rows are not used, and may be absent.

    Args:
        df: A frame, as for `estimate_effects`, with control rows in at least four buckets.
        splits: How many different splits to make. Four buckets allow only three.
        before: The earlier period, as for `estimate_effects`. Its buckets are assigned in the same way.
        assignments, attributes, experiments: As for `estimate_effects`.
        **settings: The keywords of `estimate_effects`. With `shares`, the splits follow the planned split as nearly
            as whole buckets allow.

    Returns:
        A pandas DataFrame with a row for each group and metric. After the `by` columns and `metric`, it has
        `called_share`, the share of intervals that exclude zero, which should be at most 1 - `level`;
        `worst_share`, the same for the worst split; `splits` and `units`, which count the splits that gave
        intervals and the mean number of units in them; `note`, which says why if the shares are null;
        `splits_with_calls`, those with any verdict of up or down; and `splits_with_effect`, those whose summary claims
        an effect.

    Raises:
        SettingsError, DataError: As in `estimate_effects`, or if no group has four control buckets.

    Example:
        >>> from aurora_spark.simulate.ads import AdTraffic
        >>> rows, _ = AdTraffic(units=1000).tables()
        >>> calls = aa_test(rows, splits=2)
        >>> calls["metric"].tolist(), bool(calls["called_share"].max() <= 0.05)
        (['cpc', 'ctr'], True)
    """
    checked = Settings.of(**settings)
    estimator = choose_for_aa(checked, splits)
    packed_input = pack_frames(
        df, checked, before=before, assignments=assignments, attributes=attributes, experiments=experiments
    )
    log_warnings(packed_input)
    return false_calls(packed_input, estimator, splits)
