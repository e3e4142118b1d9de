"""The settings of a run. Keywords, their docs, flags and config files are all made from these definitions."""

# `_define` makes fields, as `dataclasses.field` does.
# ruff: noqa: RUF009

from __future__ import annotations

import unicodedata
from collections.abc import Callable
from dataclasses import MISSING, dataclass, field, fields, replace
from datetime import UTC, datetime
from numbers import Integral, Real
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from aurora_spark import setting_values
from aurora_spark.errors import SettingsError, UnknownSettingError
from aurora_spark.setting_values import MAX_DAYS
from aurora_spark.wording import setting

DEFAULT_METRICS = {"cpc": "cost/clicks", "ctr": "clicks/impressions"}
# More buckets measure the noise better, and cost more time. docs/accuracy.md has the measurement.
DEFAULT_BUCKETS = 10
# Auroral's sums take 8K³ bytes, which is 134 MB here.
MAX_BUCKETS = 256
DAY_FIRST, MONTH_FIRST = "day-first", "month-first"


class DefaultNames(tuple[str, ...]):
    """Names of columns that the caller did not give, so that an input may lack them."""


class About(NamedTuple):
    """A setting's meaning, and its form on the command line."""

    meaning: str
    section: str | None  # where `--help` lists it; None if it has no flag
    metavar: str | None = "COL"  # None for a switch
    parse: Callable[[str], Any] = str
    repeatable: bool = False
    flag: str | None = None  # if it is not the keyword with dashes


def _define(default: Any, meaning: str, section: str | None, metavar: str | None = "COL", **form: Any) -> Any:
    """Returns a field of `Settings`. A `default` that can be called makes a new value for each run."""
    metadata = {"about": About(meaning, section, metavar, **form)}
    return (
        field(default_factory=default, metadata=metadata)
        if callable(default)
        else field(default=default, metadata=metadata)
    )


def new_run_id() -> str:
    """The time in UTC, to the microsecond."""
    return datetime.now(UTC).strftime("%Y%m%dT%H%M%S.%fZ")


@dataclass(kw_only=True)
class Settings:
    """Checked settings. Names of columns become tuples, and NAME=VALUE texts become mappings."""

    unit: tuple[str, ...] = _define(
        DefaultNames(["advertiser_id"]),
        "The unit's key: one column or several. With an empty name, or if the input lacks the default, the run is an "
        "ordinary A/B test with overall figures alone.",
        "columns",
        repeatable=True,
    )
    label: str | None = _define(
        None, "A column with each unit's name, which is stored and shown beside its key.", "columns"
    )
    bucket: str = _define("bucket", "The column of buckets, which are random shares of users.", "columns")
    user: str | None = _define(
        None,
        "A column of user ids, in place of buckets. Rows are then events or totals per user, and a stable hash of the "
        "id gives the bucket.",
        "columns",
    )
    buckets: int | None = _define(
        None,
        f"How many buckets the users go into, by default {DEFAULT_BUCKETS}. With a bucket column, its values are "
        "merged into this many.",
        "columns",
        "N",
        parse=int,
    )
    arm: str = _define("arm", "The column of arms.", "columns")
    control: Any = _define(
        None,
        'The control arm, or several, of which each group uses the first that it has. By default "control", or else 0 '
        "or false.",
        "columns",
        "VALUE",
        repeatable=True,
    )
    metrics: dict[str, str] = _define(
        dict,
        'Formulas by name: a ratio such as "1000*cost/impressions", or a total such as "cost". count(*), '
        "count_if(SQL), count_users_if(SQL) and sum(SQL) may stand for a column, and count(users) for a denominator. "
        "By default cpc and ctr, as the columns allow.",
        "columns",
        "NAME=FORMULA",
        repeatable=True,
        flag="--metric",
    )
    caps: dict[str, float | str] = _define(
        dict,
        "Limits on each user's total of a metric's numerator: a number, or a percentile such as p99.9 of the users "
        "whose total is not zero. A ratio's denominator is scaled with it.",
        "columns",
        "METRIC=LIMIT",
        repeatable=True,
        flag="--cap",
    )
    windows: dict[str, float] = _define(
        dict,
        "For a metric, only the events within this many days of a user's first exposure count. Users who have not had "
        "that long are left out of it.",
        "columns",
        "METRIC=DAYS",
        repeatable=True,
        flag="--window",
    )
    dimensions: tuple[str, ...] = _define(
        (),
        "Columns of the assignments or of the events, such as country or device, by whose values the overall lift is "
        "also given.",
        "columns",
        repeatable=True,
        flag="--dimension",
    )
    value: str | None = _define(None, "A column of ready-made replicates, in place of arms and metrics.", "columns")
    by: tuple[str, ...] = _define((), "Columns whose values are fitted apart.", "columns", repeatable=True)
    pool: bool = _define(
        False,
        "Let the groups that are fitted apart learn their priors from each other. It helps where groups are small.",
        "columns",
        None,
    )
    covariates: tuple[str, ...] = _define(
        (),
        "Columns that describe a unit. Text, boolean and date columns are categories.",
        "columns",
        repeatable=True,
        flag="--covariate",
    )
    categorical: tuple[str, ...] = _define((), "Covariates whose numbers are categories.", "columns", repeatable=True)
    segments: tuple[str, ...] = _define(
        (),
        "Columns that describe a unit, by whose values the results are also rolled up. They change no estimate.",
        "columns",
        repeatable=True,
        flag="--segment",
    )
    explain: tuple[str, ...] = _define(
        (),
        "Columns that may explain the effects. They are ranked by how much they do, the estimates learn from them, and "
        "the results are rolled up by their values, with numbers in bins.",
        "columns",
        repeatable=True,
    )
    time: str | None = _define(
        None,
        "The column of each row's time or date. With users, arms are compared within each day of first exposure, "
        "which corrects a split that changed.",
        "time",
    )
    exposed_at: str | None = _define(
        None, "The column of each user's first exposure. A user's events count from then on.", "time"
    )
    time_zone: str = _define(
        "UTC",
        "The zone of the days, and of times that name none, such as Europe/Paris.",
        "time",
        "ZONE",
    )
    until: str | None = _define(None, "The last day that counts, such as 2026-06-21.", "time", "DATE")
    before_days: int | None = _define(
        None,
        "Take the earlier period from the same events: this many days before each user's first exposure.",
        "time",
        "N",
        parse=int,
    )
    variances: str | None = _define(None, "A column with the known variance of one ready-made replicate.", None)
    method: Any = _define(
        "auto",
        "A method's name, a Method of your own, or a scikit-learn regressor. module:name imports either of those.",
        "model",
        "NAME",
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
    threshold: float = _define(
        0.01, "The smallest relative change that matters: 0.05 is 5%.", "model", "T", parse=float
    )
    fdr: float = _define(
        0.1,
        "The expected share of wrong calls among the verdicts up and down, in each group, arm and metric.",
        "model",
        "Q",
        parse=float,
    )
    goals: dict[str, str] = _define(
        dict,
        "The metrics that the experiment is meant to move, each with its good direction: up or down. With goals, "
        "each treated arm gets a decision, and a goal that is a total or per user gets the worth of a launch.",
        "model",
        "METRIC=SIDE",
        repeatable=True,
        flag="--goal",
    )
    guardrails: dict[str, float] = _define(
        dict,
        "Limits on the overall lift, by metric. The sign gives the bad direction: -0.02 forbids a fall of over 2%. "
        "A guardrail passes only if the interval rules out its limit.",
        "model",
        "METRIC=LIMIT",
        repeatable=True,
        flag="--guardrail",
    )
    accept: tuple[str, ...] = _define(
        (),
        "Warnings about the data that you have looked into and found harmless, such as stopped. They become notes, "
        "and no longer keep a guardrail from passing.",
        "model",
        "WARNING",
        repeatable=True,
    )
    sequential: bool | None = _define(
        None,
        "Give verdicts and overall intervals that may be acted on at any look, such as every night's. They are "
        "stricter than those for a single look at the end. By default a run is sequential if it keeps cells, or if "
        "the table of experiments shows one of its own as running.",
        "model",
        None,
    )
    shares: dict[Any, float] = _define(
        dict,
        "The planned split of traffic by arm, for totals and the sample-ratio check. By default even, or by the count "
        "of buckets where each belongs to one arm. In full it is GROUP:ARM@DATE=SHARE, for one group, or from a date "
        "on.",
        "model",
        "ARM=SHARE",
        repeatable=True,
        flag="--share",
    )
    exposure: str | None = _define(
        None,
        "A count that the treatment cannot move, for the sample-ratio check. By default impressions, or in a log of "
        "users none, since the users themselves are counted.",
        "model",
    )
    where: str | None = _define(
        None, "A filter in Spark SQL on the input's rows. Common expressions need no Java.", "input", "SQL"
    )
    events_where: dict[str, str] = _define(
        dict, "A filter on just one of several tables of events, by its name.", "input", "NAME=SQL", repeatable=True
    )
    events_columns: dict[str, str] = _define(
        dict,
        "What one of several tables of events calls the user, the unit, the time or a dimension, as in "
        "orders.user_id=buyer_id.",
        "input",
        "NAME.COL=OWN",
        repeatable=True,
        flag="--events-column",
    )
    decimal: str | None = _define(
        None, 'The decimal mark of numbers held as text: "." or ",". By default detected.', "input", "MARK"
    )
    date_order: str | None = _define(
        None,
        "day-first or month-first, for a column in which every date could be either, as 01/06/2026 could.",
        "input",
        "ORDER",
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
        if not isinstance(self.unit, DefaultNames):
            has_none = isinstance(self.unit, str | list) and self.unit in ("", [""])
            self.unit = () if has_none else setting_values.names("unit", self.unit)
        for name in ("by", "covariates", "categorical", "segments", "explain", "dimensions", "accept"):
            setattr(self, name, setting_values.names(name, getattr(self, name)))
        self.covariates = tuple(dict.fromkeys(self.covariates + self.categorical + self.explain))
        self.segments = tuple(dict.fromkeys(self.segments + self.explain))
        self.metrics = self._pairs("metrics")
        self.options = self._pairs("options")
        self.shares = {arm: setting_values.share(arm, v) for arm, v in setting_values.unnested(self._pairs("shares"))}
        self.guardrails = {name: setting_values.limit(name, v) for name, v in self._pairs("guardrails").items()}
        self.goals = {name: setting_values.goal(name, v) for name, v in self._pairs("goals").items()}
        self.caps = {name: setting_values.cap(name, v) for name, v in self._pairs("caps").items()}
        self.windows = {name: setting_values.window(name, v) for name, v in self._pairs("windows").items()}
        self.dimensions = tuple(dict.fromkeys(self.dimensions))
        for name in ("events_where", "events_columns"):
            setattr(self, name, given := self._pairs(name))
            if not all(isinstance(text, str) and text.strip() for pair in given.items() for text in pair):
                raise SettingsError(f"{setting(name)} takes {ABOUT[name].metavar}, not {given!r}.")
        self.control = setting_values.controls(self.control)
        for name in (
            "label",
            "bucket",
            "user",
            "arm",
            "value",
            "variances",
            "exposure",
            "where",
            "run_id",
            "time",
            "exposed_at",
        ):
            if not isinstance(getattr(self, name), str | None):
                raise SettingsError(f"{setting(name)} must be a string, not {getattr(self, name)!r}.")
        for name, text in self.metrics.items():
            if not isinstance(name, str) or not isinstance(text, str) or not text.strip():
                raise SettingsError(f"The metric {name!r} must be a formula such as 'cost/clicks', not {text!r}.")
        for name in ("pool", *["sequential"] * (self.sequential is not None)):
            if getattr(self, name) not in (True, False):
                raise SettingsError(f"{setting(name)} must be True or False, not {getattr(self, name)!r}.")
            setattr(self, name, bool(getattr(self, name)))
        if self.pool and not self.by:
            raise SettingsError(
                f"{setting('pool')} shares a prior between groups. Name their columns with {setting('by')}."
            )
        if not self.unit and self.needs_units:
            raise SettingsError(
                f"{setting(self.needs_units)} is about units. Name their column with {setting('unit')}."
            )
        for name in ("caps", "windows", "dimensions"):
            if getattr(self, name) and self.user is None:
                other = f" For a column that describes units, use {setting('segments')}." * (name == "dimensions")
                raise SettingsError(f"{setting(name)} needs users. Name their column with {setting('user')}.{other}")
        if self.value is not None and (self.metrics or self.control is not None or self.shares):
            raise SettingsError(
                f"{setting('value')} takes ready-made replicates: drop {setting('metrics')}, {setting('control')} "
                f"and {setting('shares')}."
            )
        if self.user is not None and (self.value is not None or self.bucket != Settings.bucket):
            other = setting("bucket" if self.value is None else "value")
            raise SettingsError(
                f"{setting('user')} makes the buckets from rows of users or events. Drop it, or {other}."
            )
        if self.buckets is not None and not (isinstance(self.buckets, Integral) and 2 <= self.buckets <= MAX_BUCKETS):
            raise SettingsError(
                f"{setting('buckets')} must be a whole number from 2 to {MAX_BUCKETS}, not {self.buckets!r}."
            )
        if not isinstance(self.level, Real) or not 0 < self.level < 1:
            raise SettingsError(f"{setting('level')} must lie between 0 and 1, such as 0.95, not {self.level!r}.")
        if not isinstance(self.threshold, Real) or not 0 <= self.threshold < 1:
            raise SettingsError(
                f"{setting('threshold')} must be at least 0 and under 1, such as 0.05 for 5%, not {self.threshold!r}."
            )
        if not isinstance(self.fdr, Real) or not 0 < self.fdr < 1:
            raise SettingsError(f"{setting('fdr')} must lie between 0 and 1, such as 0.1, not {self.fdr!r}.")
        self.threshold, self.fdr = float(self.threshold), float(self.fdr)
        if self.segments and self.value is not None:
            raise SettingsError(
                f"{setting('segments')} rolls up lifts, and ready-made replicates have no control level to give one. "
                f"Drop it, or fit the values apart with {setting('by')}."
            )
        for name in ("guardrails", "goals"):
            if getattr(self, name) and self.value is not None:
                raise SettingsError(
                    f"{setting(name)} is about a lift, and ready-made replicates have no control level to give one."
                )
        if self.goals and self.target != "mean":
            raise SettingsError(f"{setting('goals')} is about a metric's mean. Drop it, or {setting('target')}.")
        if self.decimal not in (None, ".", ","):
            raise SettingsError(f"{setting('decimal')} must be '.' or ',', not {self.decimal!r}.")
        if self.date_order not in (None, DAY_FIRST, MONTH_FIRST):
            raise SettingsError(
                f"{setting('date_order')} must be {DAY_FIRST} or {MONTH_FIRST}, not {self.date_order!r}."
            )
        for name, bound in (("partitions", 1), ("seed", 0)):
            number = getattr(self, name)
            if number is not None and not (isinstance(number, Integral) and int(number) >= bound):
                raise SettingsError(f"{setting(name)} must be a whole number of at least {bound}, not {number!r}.")
        if not self.run_id.strip() or any(unicodedata.category(c) in ("Cc", "Cs") for c in self.run_id):
            raise SettingsError(f"{setting('run_id')} must be printable text that is not empty, not {self.run_id!r}.")
        self._check_time()

    def _pairs(self, name: str) -> dict[Any, Any]:
        return setting_values.pairs(name, getattr(self, name), ABOUT[name].metavar)

    def _check_time(self) -> None:
        self.until = None if self.until is None else setting_values.day(self.until)
        try:
            self.time_zone = ZoneInfo(str(self.time_zone)).key
        except (KeyError, ValueError, OSError):
            raise SettingsError(
                f"{setting('time_zone')} must name a zone, such as UTC or America/New_York, not {self.time_zone!r}."
            ) from None
        days = self.before_days
        if days is not None and not (isinstance(days, Integral) and 1 <= days <= MAX_DAYS):
            raise SettingsError(
                f"{setting('before_days')} must be a whole number from 1 to {MAX_DAYS:,}, not {days!r}."
            )
        for name in ("exposed_at", "until", "before_days", "windows"):
            if getattr(self, name) and self.time is None:
                raise SettingsError(f"{setting(name)} needs each row's time. Name its column with {setting('time')}.")
        if self.exposed_at is not None and self.user is None:
            raise SettingsError(f"{setting('exposed_at')} needs users. Name their column with {setting('user')}.")
        if days is not None and self.exposed_at is None:
            raise SettingsError(
                f"{setting('before_days')} counts back from each user's first exposure. "
                f"Name its column with {setting('exposed_at')}."
            )
        if self.time is not None and self.value is not None:
            raise SettingsError(f"{setting('value')} takes ready-made replicates: drop {setting('time')}.")

    def without_attributes(self) -> Settings:
        """Returns the settings with no column that describes a unit."""
        return replace(self, covariates=(), categorical=(), segments=(), explain=(), label=None, variances=None)

    @property
    def needs_units(self) -> str | None:
        """The first setting that makes sense only with units, or None."""
        names = "explain", "covariates", "segments", "label", "value", "pool"
        return next((name for name in names if getattr(self, name)), None if self.target == "mean" else "target")

    @property
    def controls(self) -> list[Any]:
        """The labels that mark a control arm, the most wanted first."""
        if self.control is None:
            return ["control", 0]
        return self.control if isinstance(self.control, list) else [self.control]


ABOUT: dict[str, About] = {one.name: one.metadata["about"] for one in fields(Settings)}


def _shown(default: Any) -> Any:
    return default[0] if isinstance(default, tuple) and len(default) == 1 else default


# As a caller would write each. None stands for a default that is empty, or made anew for each run.
DEFAULTS = {one.name: None if one.default in (MISSING, ()) else _shown(one.default) for one in fields(Settings)}
