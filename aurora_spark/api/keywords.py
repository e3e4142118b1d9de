"""The types of what the library's functions take, for editors and type checkers."""

from __future__ import annotations

import inspect
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date
from typing import TYPE_CHECKING, Any, Protocol, TypedDict, TypeVar

from aurora_spark.settings import ABOUT, DEFAULTS

F = TypeVar("F", bound=Callable[..., Any])
# The width of the source's own docstrings.
DOC_WIDTH = 116
# One column's name, or several.
Names = str | Iterable[str]
# Values by name may also be given as on the command line: one NAME=VALUE text, or several.
PairTexts = str | Sequence[str]


class Frame(Protocol):
    """A Spark, pandas, Polars or Arrow frame."""

    @property
    def columns(self) -> Any:
        """The attribute that all of those have."""


if TYPE_CHECKING:
    # With a default, `Result` alone is a complete annotation. Type checkers bring this module with them.
    import typing_extensions

    FrameT = typing_extensions.TypeVar("FrameT", bound=Frame, default=Any)
else:
    FrameT = TypeVar("FrameT", bound=Frame)


class Keywords(TypedDict, total=False):
    """The settings of a run, as keywords. None stands for a setting's default."""

    unit: Names | None
    label: str | None
    bucket: str | None
    user: str | None
    buckets: int | None
    arm: str | None
    control: object
    metrics: Mapping[str, str] | PairTexts | None
    caps: Mapping[str, float | str] | PairTexts | None
    windows: Mapping[str, float] | PairTexts | None
    dimensions: Names | None
    value: str | None
    by: Names | None
    pool: bool | None
    covariates: Names | None
    categorical: Names | None
    segments: Names | None
    explain: Names | None
    time: str | None
    exposed_at: str | None
    time_zone: str | None
    until: str | date | None
    before_days: int | None
    variances: str | None
    method: object
    options: Mapping[str, object] | PairTexts | None
    target: str | Callable[..., Any] | None
    level: float | None
    threshold: float | None
    fdr: float | None
    goals: Mapping[str, str] | PairTexts | None
    guardrails: Mapping[str, float | str] | PairTexts | None
    accept: Names | None
    sequential: bool | None
    shares: Mapping[Any, object] | PairTexts | None
    exposure: str | None
    where: str | None
    events_where: Mapping[str, str] | PairTexts | None
    events_columns: Mapping[str, str] | PairTexts | None
    decimal: str | None
    date_order: str | None
    partitions: int | None
    seed: int | None
    run_id: str | None


def listing_settings(function: F) -> F:
    """Shows `**settings` as the keywords that it stands for, to `help`, notebooks and `inspect`."""
    signature = inspect.signature(function)
    own = [one for one in signature.parameters.values() if one.kind != one.VAR_KEYWORD]
    keywords = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=DEFAULTS[name]) for name in ABOUT]
    function.__signature__ = signature.replace(parameters=own + keywords)  # type: ignore[attr-defined]
    wrap = textwrap.TextWrapper(DOC_WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 8).fill
    described = "\n".join(wrap(f"{name}: {about.meaning}") for name, about in ABOUT.items())
    function.__doc__ = (inspect.getdoc(function) or "").replace("    **settings: The fields of `Settings`.", described)
    return function
