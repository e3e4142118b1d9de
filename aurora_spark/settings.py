"""The settings of a run, checked once for the command line and the library alike."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from datetime import UTC, datetime
from numbers import Integral, Real
from typing import Any

from aurora_spark.errors import SettingsError

Names = str | Iterable[str]


def new_run_id() -> str:
    return datetime.now(UTC).strftime("%Y%m%dT%H%M%S.%fZ")


@dataclass
class Settings:
    """Fields are the keywords of `estimate_effects`, which documents them."""

    unit: tuple[str, ...] = ("advertiser_id",)
    bucket: str = "bucket"
    arm: str = "arm"
    control: Any = None
    metrics: dict[str, str] = field(default_factory=dict)
    value: str | None = None
    by: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    variances: str | None = None
    method: Any = "auto"
    options: dict[str, Any] = field(default_factory=dict)
    target: Any = "mean"
    level: float = 0.95
    shares: dict[Any, float] = field(default_factory=dict)
    exposure: str | None = None
    where: str | None = None
    decimal: str | None = None
    partitions: int | None = None
    seed: int = 0
    run_id: str = field(default_factory=new_run_id)

    @classmethod
    def of(cls, **given: Any) -> Settings:
        """From loosely typed values, where None means the default."""
        if unknown := sorted(given.keys() - {one.name for one in fields(cls)}):
            raise SettingsError(f"Unknown setting {unknown[0]!r}. See `estimate_effects` for the settings.")
        return cls(**{name: value for name, value in given.items() if value is not None})

    def __post_init__(self) -> None:
        for name in ("unit", "by", "covariates", "categorical"):
            setattr(self, name, _names(name, getattr(self, name)))
        self.covariates = tuple(dict.fromkeys(self.covariates + self.categorical))
        self.metrics = pairs("--metric", "NAME=NUMERATOR/DENOMINATOR", self.metrics)
        self.options = pairs("--option", "NAME=VALUE", self.options)
        self.shares = {arm: _share(arm, v) for arm, v in pairs("--share", "ARM=SHARE", self.shares).items()}
        for name in ("bucket", "arm", "value", "variances", "exposure", "where", "run_id"):
            if not isinstance(getattr(self, name), str | None):
                raise SettingsError(f"{name} must be a string, not {getattr(self, name)!r}.")
        for name, text in self.metrics.items():
            if not isinstance(name, str) or not isinstance(text, str) or "/" not in text:
                raise SettingsError(f"The metric {name!r} must read NUMERATOR/DENOMINATOR, not {text!r}.")
        if not self.unit:
            raise SettingsError("--unit must name at least one column.")
        if self.value is not None and (self.metrics or self.control is not None or self.shares):
            raise SettingsError("--value takes ready-made replicates: drop --metric, --control and --share.")
        if not isinstance(self.level, Real) or not 0 < self.level < 1:
            raise SettingsError(f"--level must lie between 0 and 1, such as 0.95, not {self.level!r}.")
        if self.decimal not in (None, ".", ","):
            raise SettingsError(f"--decimal must be '.' or ',', not {self.decimal!r}.")
        for name, bound in (("partitions", 1), ("seed", 0)):
            number = getattr(self, name)
            if number is not None and not (isinstance(number, Integral) and int(number) >= bound):
                raise SettingsError(f"--{name} must be a whole number of at least {bound}, not {number!r}.")
        if not self.run_id.strip() or any(unicodedata.category(c) in ("Cc", "Cs") for c in self.run_id):
            raise SettingsError(f"--run-id must be printable text that is not empty, not {self.run_id!r}.")


def _names(setting: str, given: Any) -> tuple[str, ...]:
    names = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    if not all(isinstance(name, str) and name for name in names):
        raise SettingsError(f"{setting} must be a column name or a list of them, not {given!r}.")
    return names


def pairs(flag: str, form: str, given: Any) -> dict[Any, Any]:
    """A mapping, from one or from "key=value" strings."""
    if isinstance(given, Mapping):
        return dict(given)
    out = {}
    for text in given if isinstance(given, list | tuple) else [given]:
        key, equals, value = (part.strip() for part in str(text).partition("="))
        if not (key and equals):
            raise SettingsError(f"{flag} takes {form}, not {text!r}.")
        if key in out:
            raise SettingsError(f"{flag} names {key!r} twice. Give each name once.")
        out[key] = value
    return out


def _share(arm: Any, given: Any) -> float:
    try:
        if 0 < float(given) < float("inf"):
            return float(given)
    except (TypeError, ValueError):
        pass
    raise SettingsError(f"The planned share of arm {arm!r} must be a positive number, not {given!r}.")
