"""The settings of a run. Keywords, their docs, flags and config files are all made from these definitions."""

# `_define` makes fields, as `dataclasses.field` does.
# ruff: noqa: RUF009

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Iterable, Mapping
from dataclasses import MISSING, dataclass, field, fields
from datetime import UTC, datetime
from numbers import Integral, Real
from typing import Any, NamedTuple

from aurora_spark.errors import SettingsError, UnknownSettingError
from aurora_spark.wording import setting

DEFAULT_METRICS = {"cpc": "cost/clicks", "ctr": "clicks/impressions"}


class About(NamedTuple):
    """A setting's meaning, and its form on the command line."""

    meaning: str
    section: str | None  # where `--help` lists it; None if it has no flag
    metavar: str = "COL"
    parse: Callable[[str], Any] = str
    repeatable: bool = False
    flag: str | None = None  # if it is not the keyword with dashes


def _define(default: Any, meaning: str, section: str | None, metavar: str = "COL", **form: Any) -> Any:
    """A field. A `default` that can be called makes a new value for each run."""
    metadata = {"about": About(meaning, section, metavar, **form)}
    return (
        field(default_factory=default, metadata=metadata)
        if callable(default)
        else field(default=default, metadata=metadata)
    )


def new_run_id() -> str:
    """The time in UTC, to the microsecond."""
    return datetime.now(UTC).strftime("%Y%m%dT%H%M%S.%fZ")


@dataclass
class Settings:
    """Checked settings. Names of columns become tuples, and NAME=VALUE texts become mappings."""

    unit: tuple[str, ...] = _define(
        ("advertiser_id",), "The unit's key: one column or several.", "columns", repeatable=True
    )
    bucket: str = _define("bucket", "The column of buckets, which are random shares of users.", "columns")
    arm: str = _define("arm", "The column of arms.", "columns")
    control: Any = _define(None, 'The control arm. By default "control", or else 0 or false.', "columns", "VALUE")
    metrics: dict[str, str] = _define(
        dict,
        'Ratios by name, each "numerator/denominator". By default cpc and ctr, as the columns allow.',
        "columns",
        "NAME=NUM/DEN",
        repeatable=True,
        flag="--metric",
    )
    value: str | None = _define(None, "A column of ready-made replicates, in place of arms and metrics.", "columns")
    by: tuple[str, ...] = _define((), "Columns whose values are fitted apart.", "columns", repeatable=True)
    covariates: tuple[str, ...] = _define(
        (),
        "Columns that describe a unit. Text, boolean and date columns are categories.",
        "columns",
        repeatable=True,
        flag="--covariate",
    )
    categorical: tuple[str, ...] = _define((), "Covariates whose numbers are categories.", "columns", repeatable=True)
    variances: str | None = _define(None, "A column with the known variance of one ready-made replicate.", None)
    method: Any = _define(
        "auto", "A method's name, or a scikit-learn regressor, which module:name can name.", "model", "NAME"
    )
    options: dict[str, Any] = _define(
        dict,
        "The method's own settings by name, such as k_max.",
        "model",
        "NAME=VALUE",
        repeatable=True,
        flag="--option",
    )
    target: Any = _define(
        "mean",
        "What to estimate: mean, variance, second-moment, positive, or the expectation of a vectorised function of "
        "some replicates, which module:name can name.",
        "model",
        "NAME",
    )
    level: float = _define(0.95, "The confidence of the intervals.", "model", "P", parse=float)
    shares: dict[Any, float] = _define(
        dict,
        "The planned split of traffic by arm, for the sample-ratio check. By default even.",
        "model",
        "ARM=SHARE",
        repeatable=True,
        flag="--share",
    )
    exposure: str | None = _define(
        None, "The count that the sample-ratio check reads. By default impressions.", "model"
    )
    where: str | None = _define(
        None, "A row filter in Spark SQL, such as a date range. It needs Spark.", "input", "SQL"
    )
    decimal: str | None = _define(
        None, 'The decimal mark of numbers held as text: "." or ",". By default detected.', "input", "MARK"
    )
    partitions: int | None = _define(
        None, "Partitions of Spark's one shuffle. By default Spark chooses.", "model", "N", parse=int
    )
    seed: int = _define(0, "Seeds every sample and tie-break.", "model", "N", parse=int)
    run_id: str = _define(
        new_run_id,
        "Names the run. Writing the same id again replaces that run. By default the time in UTC.",
        "output",
        "ID",
    )

    @classmethod
    def of(cls, **given: Any) -> Settings:
        """From loosely typed values, where None means the default."""
        if unknown := sorted(given.keys() - ABOUT.keys()):
            raise UnknownSettingError(f"Unknown setting {unknown[0]!r}. The settings are: {', '.join(ABOUT)}.")
        return cls(**{name: value for name, value in given.items() if value is not None})

    def __post_init__(self) -> None:
        for name in ("unit", "by", "covariates", "categorical"):
            setattr(self, name, _names(name, getattr(self, name)))
        self.covariates = tuple(dict.fromkeys(self.covariates + self.categorical))
        self.metrics = _pairs("metrics", self.metrics)
        self.options = _pairs("options", self.options)
        self.shares = {arm: _share(arm, v) for arm, v in _pairs("shares", self.shares).items()}
        for name in ("bucket", "arm", "value", "variances", "exposure", "where", "run_id"):
            if not isinstance(getattr(self, name), str | None):
                raise SettingsError(f"{setting(name)} must be a string, not {getattr(self, name)!r}.")
        for name, text in self.metrics.items():
            if not isinstance(name, str) or not isinstance(text, str) or "/" not in text:
                raise SettingsError(f"The metric {name!r} must read NUMERATOR/DENOMINATOR, not {text!r}.")
        if not self.unit:
            raise SettingsError(f"{setting('unit')} must name at least one column.")
        if self.value is not None and (self.metrics or self.control is not None or self.shares):
            raise SettingsError(
                f"{setting('value')} takes ready-made replicates: drop {setting('metrics')}, {setting('control')} "
                f"and {setting('shares')}."
            )
        if not isinstance(self.level, Real) or not 0 < self.level < 1:
            raise SettingsError(f"{setting('level')} must lie between 0 and 1, such as 0.95, not {self.level!r}.")
        if self.decimal not in (None, ".", ","):
            raise SettingsError(f"{setting('decimal')} must be '.' or ',', not {self.decimal!r}.")
        for name, bound in (("partitions", 1), ("seed", 0)):
            number = getattr(self, name)
            if number is not None and not (isinstance(number, Integral) and int(number) >= bound):
                raise SettingsError(f"{setting(name)} must be a whole number of at least {bound}, not {number!r}.")
        if not self.run_id.strip() or any(unicodedata.category(c) in ("Cc", "Cs") for c in self.run_id):
            raise SettingsError(f"{setting('run_id')} must be printable text that is not empty, not {self.run_id!r}.")


ABOUT: dict[str, About] = {one.name: one.metadata["about"] for one in fields(Settings)}


def _shown(default: Any) -> Any:
    return default[0] if isinstance(default, tuple) and len(default) == 1 else default


# As a caller would write each. None stands for a default that is empty, or made anew for each run.
DEFAULTS = {one.name: None if one.default in (MISSING, ()) else _shown(one.default) for one in fields(Settings)}


def _names(keyword: str, given: Any) -> tuple[str, ...]:
    names = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    if not all(isinstance(name, str) and name for name in names):
        raise SettingsError(f"{setting(keyword)} must be a column name or a list of them, not {given!r}.")
    return names


def _pairs(keyword: str, given: Any) -> dict[Any, Any]:
    """A mapping, from one or from "key=value" strings."""
    if isinstance(given, Mapping):
        return dict(given)
    out = {}
    for text in given if isinstance(given, list | tuple) else [given]:
        key, equals, value = (part.strip() for part in str(text).partition("="))
        if not (key and equals):
            raise SettingsError(f"{setting(keyword)} takes {ABOUT[keyword].metavar}, not {text!r}.")
        if key in out:
            raise SettingsError(f"{setting(keyword)} names {key!r} twice. Give each name once.")
        out[key] = value
    return out


def _share(arm: Any, given: Any) -> float:
    try:
        if 0 < float(given) < float("inf"):
            return float(given)
    except (TypeError, ValueError):
        pass
    raise SettingsError(f"The planned share of arm {arm!r} must be a positive number, not {given!r}.")
