"""The library's two estimators: of effects from a frame and of means from an array, and its buckets of users."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Unpack, overload

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from aurora_spark.api.frames import first_frame, frame_openers
from aurora_spark.api.keywords import Frame, FrameT, Keywords, listing_settings
from aurora_spark.api.result import MeansResult, Result
from aurora_spark.engines.choice import engine_for
from aurora_spark.engines.local.arrays import fit_array
from aurora_spark.errors import DataError
from aurora_spark.input import types
from aurora_spark.methods.registry import choose
from aurora_spark.packing import user_ids
from aurora_spark.run.steps import estimate
from aurora_spark.runtime.libraries import require_libraries
from aurora_spark.settings import DEFAULT_BUCKETS, Settings
from aurora_spark.tables.run import parts_of
from aurora_spark.wording import first_line


@overload
def estimate_effects(
    df: FrameT,
    *,
    before: Frame | None = None,
    assignments: Frame | None = None,
    attributes: Frame | None = None,
    experiments: Frame | None = None,
    **settings: Unpack[Keywords],
) -> Result[FrameT]: ...


@overload
def estimate_effects(
    df: Mapping[str, FrameT],
    *,
    assignments: Frame | None = None,
    attributes: Frame | None = None,
    experiments: Frame | None = None,
    **settings: Unpack[Keywords],
) -> Result[FrameT]: ...


@listing_settings
def estimate_effects(
    df: FrameT | Mapping[str, FrameT],
    *,
    before: Frame | None = None,
    assignments: Frame | None = None,
    attributes: Frame | None = None,
    experiments: Frame | None = None,
    **settings: Unpack[Keywords],
) -> Result[FrameT]:
    """Denoise each unit's treatment effect, from rows with a unit, an arm, a bucket or a user, and additive columns.

    Args:
        df: A Spark or pandas DataFrame, a Polars DataFrame or LazyFrame, or an Arrow Table or RecordBatch. Only the
            first needs Java. Several tables of events come as a dict, and formulas then name columns as NAME.column.
        before: The same users' rows from before the experiment, in the same columns. The noise that they predict is
            removed, as in CUPED. It must be a Spark DataFrame if `df` is one, and not otherwise.
        assignments: A row for each user and experiment, with the columns of `user`, `arm`, `by` and `exposed_at`. `df`
            is then events that know no experiment. Like `before`, it must be on the same engine as `df`.
        attributes: A row for each unit, whose columns can be covariates, segments or the label. The same
            holds for it.
        experiments: A row for each group, with the columns of `by`, and `end` and optionally `start`. Events count from
            the start and before the end, and a null end means still running. A row that also names an arm ends that
            arm alone. It too must be on the same engine.
        **settings: The fields of `Settings`.

    Returns:
        A `Result`, whose `effects` is the same kind of frame as `df`. A Spark one is lazy, and is backed by a cache
        that `Result.release` frees. The others are sorted by their keys.

    Raises:
        SettingsError, DataError: Both are ValueErrors, and name the cause and the remedy.

    Example:
        >>> from aurora_spark.simulate.ads import AdTraffic
        >>> rows = AdTraffic(units=1000, large=True).tables()[0].to_pandas()
        >>> effects = estimate_effects(rows, metrics={"cpc": "cost/clicks"}, level=0.9).effects
        >>> len(effects), bool(effects["estimate"].std() < effects["raw_estimate"].std())
        (1000, True)
    """
    checked = Settings.of(**settings)
    estimator = choose(checked)
    openers = frame_openers(df, before=before, assignments=assignments, attributes=attributes, experiments=experiments)
    run, packed_input = estimate(openers, checked, estimator)
    try:
        layout, frame = packed_input.packed.layout, first_frame(df)
        # The groups may come from the assignments, and several tables may differ in the types of their keys.
        keys = [*zip(layout.keys, layout.key_sources, strict=True)][len(layout.by) * (assignments is not None) :]
        effects = engine_for(frame).effects_like(run, frame, dict(keys if frame is df else ()))
    except Exception:
        packed_input.release()
        raise
    return Result(**parts_of(run) | {"effects": effects}, _release=packed_input.packed.release)


def user_buckets(ids: Any, buckets: int = DEFAULT_BUCKETS) -> NDArray[np.int32]:
    """The bucket that `user=` gives each user, for summing a log yourself.

    Args:
        ids: A list, a NumPy or Arrow array, or a pandas or Polars Series. 7, 7.0, "7" and "007" are one user.
        buckets: How many buckets there are.

    Returns:
        A number from 0 to `buckets` - 1 for each id.

    Raises:
        SettingsError: If `buckets` is out of range.
        DataError: If an id is null, blank, or a float that is not whole or not exact, or the ids mix types.

    Example:
        >>> user_buckets([7, 8], 4).tolist() == user_buckets(["7", "8"], 4).tolist()
        True
    """
    n_buckets = Settings.of(buckets=buckets).buckets or DEFAULT_BUCKETS
    try:
        values = ids if isinstance(ids, pa.Array | pa.ChunkedArray) else pa.array(ids, from_pandas=True)
        hashes = user_ids.hash_ids(types.cast(values, types.plain(values.type)))
    except (pa.ArrowException, OverflowError, TypeError) as error:
        raise DataError(f"ids must be a column of text or of whole numbers: {first_line(error)}") from None
    if hashes.null_count:
        raise DataError(f"{hashes.null_count:,} ids are null, blank, or floats that are not whole. Remove them.")
    return user_ids.bucket_of(hashes.to_numpy(), n_buckets)


def estimate_means(
    z: Any,
    method: Any = Settings.method,
    *,
    covariates: Any = None,
    variances: Any = None,
    options: Mapping[str, Any] | None = None,
    target: Any = Settings.target,
    level: float = Settings.level,
    seed: int = Settings.seed,
) -> MeansResult:
    """Denoise the row means of an array of replicates.

    Args:
        z: An N × K array, or a pandas, Polars or Arrow frame, with NaN or null for a missing replicate.
        covariates: An array or a frame of N rows that describes the units.
        variances: The known variance of one replicate: a number, or one for each unit.
        method, options, target, level, seed: As in `estimate_effects`.

    Returns:
        A `MeansResult`, with an estimate for each row.

    Raises:
        SettingsError, DataError: Both are ValueErrors, and name the cause and the remedy.

    Example:
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> truth = rng.normal(size=2000)
        >>> z = truth[:, None] + rng.laplace(0, 2, (2000, 5))
        >>> found = estimate_means(z, "auroral")
        >>> bool(np.mean((found.estimates - truth) ** 2) < np.mean((z.mean(axis=1) - truth) ** 2) / 2)
        True
    """
    require_libraries()
    settings = Settings.of(
        method=method,
        options=options,
        target=target,
        level=level,
        seed=seed,
        covariates=None if covariates is None else "covariates",
        variances=None if variances is None else "variances",
    )
    return MeansResult(**fit_array(z, choose(settings), settings, covariates, variances))
