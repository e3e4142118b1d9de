"""Denoised per-unit A/B test effects, by regression on ordered replicates."""

from aurora_spark.aa import aa_test
from aurora_spark.api import estimate_effects, estimate_means, user_buckets
from aurora_spark.errors import AuroraError, DataError, OutputError, SettingsError, SetupError
from aurora_spark.evaluation import evaluate
from aurora_spark.result import MeansResult, Result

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
