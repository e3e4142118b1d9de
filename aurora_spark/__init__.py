"""Denoised per-unit A/B test effects, by regression on ordered replicates."""

from aurora_spark.errors import AuroraError, DataError, OutputError, SettingsError, SetupError
from aurora_spark.libraries import require_libraries as _require_libraries
from aurora_spark.release import RELEASE as _RELEASE

__version__ = _RELEASE

try:
    from aurora_spark.aa import aa_test
    from aurora_spark.api import estimate_effects, estimate_means, user_buckets
    from aurora_spark.evaluation import evaluate
    from aurora_spark.result import MeansResult, Result
except (ImportError, AttributeError):
    # A library may be so old that it lacks a name. Otherwise the check waits for the first call.
    _require_libraries()
    raise

__all__ = [
    "AuroraError",
    "DataError",
    "MeansResult",
    "OutputError",
    "Result",
    "SettingsError",
    "SetupError",
    "aa_test",
    "estimate_effects",
    "estimate_means",
    "evaluate",
    "user_buckets",
]
