"""Denoised per-unit A/B test effects, by regression on ordered replicates."""

import typing as _typing

from aurora_spark.errors import AuroraError, DataError, OutputError, SettingsError, SetupError
from aurora_spark.release import RELEASE as _RELEASE
from aurora_spark.runtime.address_space import reserve_less as _reserve_less
from aurora_spark.runtime.libraries import require_libraries as _require_libraries

__version__ = _RELEASE

_reserve_less()
try:
    from aurora_spark.api.aa import aa_test
    from aurora_spark.api.estimation import estimate_effects, estimate_means, user_buckets
    from aurora_spark.api.evaluation import evaluate
    from aurora_spark.api.result import MeansResult, Result
    from aurora_spark.api.runs import list_runs, load_run
except (ImportError, AttributeError) as _error:
    # A library may be missing, or so old that it lacks a name. The failure waits for the first use of one of the
    # names above, so that the command line can still start, and say what to install.
    _failure = _error

    # A type checker that saw this would let any misspelt name pass.
    if not _typing.TYPE_CHECKING:

        def __getattr__(name: str) -> object:
            if name not in __all__:
                raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
            _require_libraries()
            raise _failure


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
    "list_runs",
    "load_run",
    "user_buckets",
]
