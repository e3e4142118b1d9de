"""What `diagnostics` says of each comparison and segment, as small records."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, NamedTuple

import pandas as pd

from aurora_spark.lifts.clear_change import CLEAR_CHANGE, COMPARISONS
from aurora_spark.lifts.waits import FORECASTS
from aurora_spark.tables import schema
from aurora_spark.text.nouns import Noun

# The values of the group columns, the arm and the metric that make one task.
Scope = dict[str, Any]
SIDES = ("up", "down")
FIGURES = ("value", "std_error", "ci_lower", "ci_upper")
# What the sentences and the overview need. A run may have thousands of comparisons, so they read no more.
DIFFERING_SEGMENT, CHANGING_EFFECT = "differing_segment", "changing_effect"
DIFFERING_VALUE, VALUES_COMPARED = "differing_value", "values_compared"
OWN_CALLS = "calls_on_own_evidence"
EXPLAINED_SHARE = "explained_share"
LAUNCH_VALUE, LAUNCH_CURVE, LAUNCH_BASE, CHOSEN_UNITS = "launch_value", "launch_curve", "launch_base", "chosen_units"
HEADLINES = (
    "status_count",
    "overall_effect",
    "overall_lift",
    "verdict_count",
    "share_of_units",
    "largest_units",
    "lift_from_rate",
    "lift_from_mix",
    "guardrail",
    "trend",
    "window",
    *FORECASTS,
    COMPARISONS,
    CLEAR_CHANGE,
    OWN_CALLS,
    DIFFERING_SEGMENT,
    DIFFERING_VALUE,
    CHANGING_EFFECT,
    EXPLAINED_SHARE,
    LAUNCH_VALUE,
    LAUNCH_BASE,
    CHOSEN_UNITS,
)


class Estimate(NamedTuple):
    """A figure with its bounds, which are NaN where there is no interval."""

    value: float
    lower: float
    upper: float

    @property
    def has_interval(self) -> bool:
        return not math.isnan(self.lower)

    @property
    def sign(self) -> int:
        """1 or -1 if the interval lies on that side of zero, and otherwise 0."""
        return (self.lower > 0) - (self.upper < 0)


@dataclass(frozen=True)
class Answer:
    """The figures of one task, or of a segment of it, by diagnostic and subject.

    `differing` holds the sentence about each segment that moved apart from the rest, by the segment's name, and
    `differing_values` the same for the values of dimensions. `changing`
    holds any sentence about a change that is fading or growing, under that word. `doubts` holds any sentence on why
    the guardrail may not pass. `withheld` holds the reason for each forecast that has no value.
    """

    scope: Scope
    figures: dict[tuple[str, str | None], Estimate] = field(default_factory=dict)
    differing: dict[str, str] = field(default_factory=dict)
    differing_values: dict[str, str] = field(default_factory=dict)
    changing: dict[str, str] = field(default_factory=dict)
    std_errors: dict[tuple[str, str | None], float] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)
    withheld: dict[tuple[str, str | None], str] = field(default_factory=dict)

    def add(self, diagnostic: str, subject: Any, message: Any, value: float, std_error: float, *bounds: float) -> None:
        """Takes in a row of `diagnostics`, which ends with its FIGURES."""
        if diagnostic in FORECASTS and isinstance(message, str):
            self.withheld[diagnostic, subject] = message
            return
        self.figures[diagnostic, subject] = Estimate(value, *bounds)
        self.std_errors[diagnostic, subject] = std_error
        if diagnostic == DIFFERING_SEGMENT:
            self.differing[subject] = message
        elif diagnostic == DIFFERING_VALUE:
            self.differing_values[subject] = message
        elif diagnostic == CHANGING_EFFECT:
            self.changing[subject] = message
        elif diagnostic == "guardrail" and isinstance(message, str):
            self.doubts.append(message)

    def get(self, diagnostic: str, subject: str | None = None) -> Estimate | None:
        return self.figures.get((diagnostic, subject))

    def count(self, diagnostic: str, subject: str | None = None) -> int:
        """Returns the sum of a diagnostic's values as a whole number, over all subjects unless one is given."""
        own = (one for key, one in self.figures.items() if key[0] == diagnostic and subject in (None, key[1]))
        return round(sum(one.value for one in own))

    @property
    def n_units(self) -> int:
        return self.count("status_count") or self.count("segment_size", "units")

    @property
    def has_verdicts(self) -> bool:
        return self.get("verdict_count", SIDES[0]) is not None

    @property
    def guardrail(self) -> str | None:
        """Whether the metric's guardrail has "passed" or "failed", or is "unclear". None if it has none."""
        return next((subject for diagnostic, subject in self.figures if diagnostic == "guardrail"), None)

    @property
    def overall(self) -> Estimate | None:
        """The overall lift, or failing that the overall effect."""
        return self.get("overall_lift") or self.get("overall_effect")

    @property
    def awaits_windows(self) -> bool:
        """Whether the metric has no figures because its users' windows are still open."""
        return self.overall is None and self.count("window", "open") > 0

    @property
    def clear_sign(self) -> int:
        """1 or -1 if the metric clearly rose or fell overall, and otherwise 0.

        A stored run with no count of `comparisons` was judged by its overall interval alone.
        """
        if self.get(COMPARISONS) is None:
            return self.overall.sign if self.overall else 0
        return (self.get(CLEAR_CHANGE, "up") is not None) - (self.get(CLEAR_CHANGE, "down") is not None)

    @property
    def clear_side(self) -> str | None:
        """The one of the SIDES to which the metric clearly moved, or None."""
        return {1: "up", 0: None, -1: "down"}[self.clear_sign]

    @property
    def n_comparisons(self) -> int:
        """The number of comparisons that `clear_sign` allows for."""
        return self.count(COMPARISONS) or 1

    @property
    def shared_calls(self) -> int:
        """The calls that rest on a lift which units share, or 0 if the run does not say."""
        return 0 if self.get(OWN_CALLS) is None else sum(self.calls) - self.count(OWN_CALLS)

    @property
    def group(self) -> tuple[Any, ...]:
        """The values of a task's group columns."""
        return tuple(self.scope.values())[:-2]

    @property
    def last_value(self) -> str | None:
        """The `segment_value` of a part of a task."""
        return [*self.scope.values()][-1]

    @property
    def calls(self) -> list[int]:
        """The units called on each of the SIDES."""
        return [self.count("verdict_count", side) for side in SIDES]


def has_note_or_warning(diagnostics: pd.DataFrame) -> pd.Series:
    """Returns which rows have a note or a warning. Why a forecast is withheld is neither, and goes with the waits."""
    return diagnostics["message"].notna() & ~diagnostics["diagnostic"].isin(FORECASTS)


def segment_columns(by: Sequence[str]) -> list[str]:
    """The names of `segment_column` and `segment_value` beside these group columns."""
    return list(schema.added_names("diagnostics", by).values())


def answers_by(rows: pd.DataFrame, names: Sequence[str]) -> list[Answer]:
    """One for each combination of these columns' values in some rows of `diagnostics`, in order of appearance."""
    found: dict[tuple[Any, ...], Answer] = {}
    keys = zip(*(rows[name].tolist() for name in names), strict=True)
    figures = rows[["diagnostic", "subject", "message", *FIGURES]].itertuples(index=False, name=None)
    for key, row in zip(keys, figures, strict=True):
        if key not in found:
            found[key] = Answer(dict(zip(names, key, strict=True)))
        found[key].add(*row)
    return list(found.values())


def headlines(diagnostics: pd.DataFrame, by: Sequence[str]) -> list[Answer]:
    """The HEADLINES of every task, the largest first."""
    whole = diagnostics[diagnostics["diagnostic"].isin(HEADLINES) & diagnostics[segment_columns(by)[0]].isna()]

    def order(answer: Answer) -> tuple[Any, ...]:
        return -answer.n_units, [(value is not None, value) for value in answer.scope.values()]

    return sorted(answers_by(whole, [*by, "arm", "metric"]), key=order)


def setting_texts(models: pd.DataFrame) -> dict[str, str]:
    """The run's settings, each as JSON."""
    rows = models[models["component"] == "settings"]
    return dict(zip(rows["term"], rows["setting"], strict=True))


class Criteria(NamedTuple):
    """The settings that an answer is worded with. Runs of earlier releases lack some."""

    level: float
    threshold: float = math.nan
    fdr: float = math.nan
    sequential: bool = False
    guardrails: Mapping[str, float] = MappingProxyType({})
    unit: Sequence[str] = ("unit",)  # empty in a run with no units
    dimensions: Sequence[str] = ()
    dimensions_of_events: Sequence[str] = ()
    goals: Mapping[str, str] = MappingProxyType({})
    metrics: Mapping[str, str] | None = None  # each one's formula

    @classmethod
    def of(cls, models: pd.DataFrame) -> Criteria:
        texts = setting_texts(models)
        return cls(**{name: json.loads(texts[name]) for name in cls._fields if name in texts})

    @property
    def noun(self) -> Noun:
        """What the units are called."""
        return Noun.of(self.unit)
