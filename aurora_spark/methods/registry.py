"""Methods by name, and the checks that a method suits the other settings."""

from __future__ import annotations

import pkgutil
from collections.abc import Iterable
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

from aurora_spark.core import targets
from aurora_spark.core.targets import Target
from aurora_spark.errors import SettingsError
from aurora_spark.methods.adaptive.method import Adaptive, Auto
from aurora_spark.methods.base import Method
from aurora_spark.methods.baselines import location, normal_eb, shrinkage
from aurora_spark.methods.flexible import knn, regressor
from aurora_spark.methods.grouped import GroupedMethod
from aurora_spark.methods.linear import auroral, ccl
from aurora_spark.methods.targets.retarget import retarget
from aurora_spark.settings import Settings
from aurora_spark.wording import setting

METHODS: dict[str, Any] = {
    "auto": Auto,
    "adaptive": Adaptive,
    "auroral": auroral.Auroral,
    "auroral-pooled": auroral.AuroralPooled,
    "aurora-knn": knn.AuroraKNN,
    "single-index": regressor.SingleIndex,
    "boosting": regressor.Boosting,
    "forest": regressor.Forest,
    "ccl": ccl.CCL,
    "ccl-aggregate": ccl.CCLAggregate,
    "aggregate": location.Aggregate,
    "mean": location.Mean,
    "median": location.Median,
    "midrange": location.Midrange,
    "trimmed-mean": location.TrimmedMean,
    "james-stein": shrinkage.JamesStein,
    "sure": shrinkage.Sure,
    "group-linear": shrinkage.GroupLinear,
    "normal-eb": normal_eb.NormalEB,
    "npmle": normal_eb.NPMLE,
    "pareto-mle": location.ParetoMLE,
}


@dataclass(frozen=True)
class Estimator:
    """A method set up for a target. `target` is None for the mean."""

    name: str
    description: str
    method: Method
    target: Target | None


def _imported(keyword: str, given: Any, known: Any) -> Any:
    """The object at "module:name", or `given` itself if it is not such a string."""
    if not isinstance(given, str) or given in known:
        return given
    if ":" not in given:
        raise SettingsError(f"{setting(keyword)} must be one of {', '.join(known)}, or module:name; not {given!r}.")
    try:
        return pkgutil.resolve_name(given)
    except (ImportError, AttributeError, ValueError) as error:
        raise SettingsError(f"{setting(keyword)} {given!r} cannot be imported: {error}") from None


def _target(given: Any) -> Target | None:
    given = _imported("target", given, ["mean", *targets.NAMED])
    if isinstance(given, str):
        return targets.NAMED.get(given)
    if not callable(given):
        raise SettingsError(f"{setting('target')} must be a name or a function, not {given!r}.")
    return Target.of(given)


def option_defaults(kind: Any) -> dict[str, Any]:
    """The options of a method or of its class."""
    own = fields(kind) if is_dataclass(kind) else ()
    return {one.name: one.default for one in own if isinstance(one.default, int | float | str)}


def require_known_options(given: Iterable[Any]) -> None:
    """Raises a SettingsError for an option that no method has."""
    known = sorted({option for kind in METHODS.values() for option in option_defaults(kind)})
    for option in given:
        if str(option).replace("-", "_") not in known:
            raise SettingsError(f"No method has the option {option!r}. The options are: {', '.join(known)}.")


def _options(name: str, kind: Any, given: dict[str, Any], lenient: bool) -> dict[str, Any]:
    """Options as the types of their defaults, since the command line gives text."""
    defaults = option_defaults(kind)
    out = {}
    for option, value in given.items():
        key = str(option).replace("-", "_")
        if key not in defaults:
            if lenient:
                continue
            raise SettingsError(f"{name} has no option {option!r}. It has: {', '.join(defaults) or 'none'}.")
        try:
            out[key] = type(defaults[key])(value)
        except (TypeError, ValueError):
            raise SettingsError(f"The option {key} takes a value like {defaults[key]!r}, not {value!r}.") from None
    return out


def _built(name: str, kind: Any, settings: Settings, lenient: bool, **fixed: Any) -> Method:
    options = _options(name, kind, settings.options, lenient)
    try:
        return kind(**fixed, **options)
    except TypeError as error:
        raise SettingsError(f"{setting('method')} {name} cannot be made ({error}). Pass an instance of it.") from None


def _method(given: Any, settings: Settings, lenient: bool) -> tuple[str, Method]:
    """Returns the name of what `method` holds, and the method that it stands for, with the options applied."""
    if isinstance(given, str):
        return given, _built(given, METHODS[given], settings, lenient)
    name = (given if isinstance(given, type) else type(given)).__name__
    if isinstance(given, type) and issubclass(given, Method):
        return name, _built(name, given, settings, lenient)
    if isinstance(given, Method):
        options = _options(name, given, settings.options, lenient)
        return name, replace(given, **options) if is_dataclass(given) else given
    if hasattr(given, "fit") and hasattr(given, "predict") and not isinstance(given, type):
        return name, _built(name, regressor.Regressor, settings, lenient, regressor=given)
    raise SettingsError(
        f"{setting('method')} must be a name, a Method, or an instance of a scikit-learn regressor, not {given!r}."
    )


def choose(settings: Settings, lenient: bool = False) -> Estimator:
    """Returns the estimator that the settings ask for.

    With `lenient`, options and side information that the method does not take are passed over.
    """
    given = _imported("method", settings.method, METHODS)
    name, method = _method(given, settings, lenient)
    for used, ability, what, proviso in (
        (settings.covariates, "takes_covariates", "covariates", ""),
        (
            settings.variances,
            "takes_variances",
            "known variances",
            " Those too need two or more replicates of each unit.",
        ),
    ):
        if used and not lenient and not getattr(method, ability):
            able = ", ".join(other for other, its in METHODS.items() if getattr(its, ability))
            raise SettingsError(f"{name} does not use {what}. Drop them, or choose one of {able}.{proviso}")
    target = _target(settings.target)
    aimed = method if target is None else retarget(name, method, target, bool(settings.covariates))
    if settings.pool and not lenient and not isinstance(aimed, GroupedMethod):
        raise SettingsError(
            f"{setting('pool')} needs auto or adaptive, and the mean as the target. Drop it, or use those."
        )
    # The default `repr` holds an address, which says nothing and differs from run to run.
    is_described = not isinstance(given, str | type) and " object at 0x" not in repr(given)
    return Estimator(name, repr(given) if is_described else name, aimed, target)
