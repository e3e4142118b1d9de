"""The `scorecard` table: a row for each group, treated arm and metric, as a function of `models` and `diagnostics`.

`rows(run.scorecard, run.by)` gives each comparison's values under their usual names, whatever the group columns are
called.
"""

from __future__ import annotations

import json
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from aurora_spark.decision.reasons import reason
from aurora_spark.decision.rule import Evidence
from aurora_spark.lifts.guardrails import DOUBTS
from aurora_spark.lifts.overall import ARMS, OVERALL_LEVEL
from aurora_spark.lifts.p_values import P_VALUE
from aurora_spark.tables import schema
from aurora_spark.text import answer, summary
from aurora_spark.text.answer import Answer, Criteria

# The diagnostics that hold a comparison's count of users in each of the ARMS, and of days with events.
USERS, DAYS = "users", "days"
_READ = (*answer.HEADLINES, OVERALL_LEVEL, P_VALUE, USERS, DAYS)
# The effect over a lift gives the control's level to seven digits or more, unless the lift is smaller than this.
LEAST_LIFT = 1e-9

# The values of the group columns, then the arm, and for a comparison the metric.
Key = tuple[Any, ...]


class Decision(NamedTuple):
    """What is to become of a treated arm, why, and any trusted count of the days until that is settled."""

    decision: str
    reason: str
    days_needed: int | None


def wider_scopes(key: Key) -> list[Key]:
    """Returns the keys of the rows of `diagnostics` that concern a comparison, the widest first."""
    *group, arm, metric = key
    narrower = (None, None), (None, metric), (arm, None), (arm, metric)
    return [*dict.fromkeys((*one, *rest) for one in ([None] * len(group), group) for rest in narrower)]


def _keys(table: pd.DataFrame, by: Sequence[str]) -> Iterator[Key]:
    return zip(*(table[name].tolist() for name in (*by, "arm", "metric")), strict=True)


def _order(keys: Sequence[Key], models: pd.DataFrame) -> list[int]:
    """Returns the positions of comparisons in order of their groups and arms, and then as the metrics were given."""
    metrics = json.loads(answer.setting_texts(models).get("metrics", "null")) or ()
    places = {name: place for place, name in enumerate(metrics)}
    ranks = [([(value is not None, value) for value in key[:-1]], places.get(key[-1], 0), key[-1]) for key in keys]
    return sorted(range(len(keys)), key=ranks.__getitem__)


def in_order(table: pd.DataFrame, models: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    """Returns stored rows in the order that `derive` gives them."""
    return table.iloc[_order([*_keys(table, by)], models)].reset_index(drop=True)


def _doubts(warned: pd.DataFrame, by: Sequence[str]) -> Mapping[Key, set[str]]:
    """Returns the subjects of the DOUBTS among some warnings, by the key of what they concern."""
    found, own = defaultdict(set), warned[warned["subject"].isin(DOUBTS)]
    for key, diagnostic, subject in zip(_keys(own, by), own["diagnostic"], own["subject"], strict=True):
        # The split of the traffic is checked beside an arm's first metric, and concerns them all.
        found[(*key[:-1], None) if diagnostic == "sample_ratio" else key].add(subject)
    return found


def _decide(answers: Mapping[Key, Answer], criteria: Criteria, doubts: Mapping[Key, set[str]]) -> Decision:
    """Returns the decision on the arm that has these comparisons."""
    judged = (key for key in answers if key[-1] in criteria.goals or key[-1] in criteria.guardrails)
    subjects = {subject for key in judged for scope in wider_scopes(key) for subject in doubts.get(scope, ())}
    evidence = Evidence.of([*answers.values()], criteria, [subject for subject in DOUBTS if subject in subjects])
    days = evidence.days_needed
    return Decision(
        evidence.decision, reason(evidence, criteria), None if days is None or math.isinf(days) else round(days)
    )


def _figures(one: Answer) -> dict[str, Any]:
    """Returns those of a comparison's figures that the run recorded, by their columns."""
    found: dict[str, Any] = {}
    with_bounds = {"effect": one.get("overall_effect"), "lift": one.get("overall_lift")}
    with_bounds |= {f"launch_{subject}": one.get(answer.LAUNCH_VALUE, subject) for subject in schema.LAUNCHES}
    for name, estimate in with_bounds.items():
        found |= zip((name, f"{name}_lower", f"{name}_upper"), estimate or (), strict=False)
    # A run of an earlier release has no levels, but these two figures imply them.
    if "effect" in found and abs(found.get("lift", 0)) > LEAST_LIFT:
        control = found["effect"] / found["lift"]
        found |= {"control_value": control, "treated_value": control + found["effect"]}
    values = {"p_value": one.get(P_VALUE)} | {f"{arm}_value": one.get(OVERALL_LEVEL, arm) for arm in ARMS}
    counts = {"days": one.get(DAYS), "chosen_units": one.get(answer.CHOSEN_UNITS, "units")}
    counts |= {f"{arm}_users": one.get(USERS, arm) for arm in ARMS}
    found |= {name: figure.value for name, figure in values.items() if figure}
    return found | {name: round(count.value) for name, count in counts.items() if count and not math.isnan(count.value)}


def derive(models: pd.DataFrame, diagnostics: pd.DataFrame, by: Sequence[str], ids: Key) -> pd.DataFrame:
    """Returns the scorecard of a run of any release, whose `ids` are its run id and its fit id."""
    criteria, warned = Criteria.of(models), diagnostics[diagnostics["warning"]]
    whole = diagnostics[diagnostics["diagnostic"].isin(_READ) & diagnostics[answer.segment_columns(by)[0]].isna()]
    answers = answer.answers_by(whole, [*by, "arm", "metric"])
    keys = [tuple(one.scope.values()) for one in answers]
    by_arm: dict[Key, dict[Key, Answer]] = defaultdict(dict)
    for place in _order(keys, models):
        by_arm[keys[place][:-1]][keys[place]] = answers[place]

    found, n_warnings, doubts = [], Counter(_keys(warned, by)), _doubts(warned, by)
    for own in by_arm.values():
        of_arm = _decide(own, criteria, doubts)._asdict() if criteria.goals else {}
        for key, one in own.items():
            values = _figures(one) | of_arm
            values |= {
                "clear_change": one.clear_side,
                "goal": criteria.goals.get(key[-1]),
                "guardrail_limit": criteria.guardrails.get(key[-1]),
                "guardrail": one.guardrail,
                "warnings": sum(n_warnings[scope] for scope in wider_scopes(key)),
                "sequential": criteria.sequential,
            }
            found.append((*ids, *key, *map(values.get, schema.SCORECARD)))
    return schema.small_table(schema.own_columns("scorecard", by), found, [*schema.RUN, *by])


def rows(table: pd.DataFrame, by: Sequence[str]) -> dict[Key, dict[str, Any]]:
    """Returns each comparison's values by the usual names of their columns, with None for null.

    A comparison's key is `(*group, arm, metric)`, as in `tuple(Answer.scope.values())`.
    """
    names = schema.added_names("scorecard", by)
    columns = (table[name].astype(object).where(table[name].notna(), None).tolist() for name in names.values())
    return {
        key: dict(zip(names, values, strict=True))
        for key, values in zip(_keys(table, by), zip(*columns, strict=True), strict=True)
    }


def _by_arm(comparisons: Mapping[Key, Mapping[str, Any]]) -> dict[Key, Decision]:
    decided = {key[:-1]: row for key, row in comparisons.items() if row["decision"]}
    return {arm: Decision(*(row[name] for name in Decision._fields)) for arm, row in decided.items()}


def _as_json(value: Any) -> Any:
    """Returns a value as JSON can hold it: a date or a decimal as text, and a bound that is infinite as None."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)


def for_summary(table: pd.DataFrame, by: Sequence[str]) -> dict[str, list[dict[str, Any]]]:
    """Returns the `decisions` and the `scorecard` of a run's summary. Each entry has its group columns in `group`."""

    def about(*key: Any) -> dict[str, Any]:
        scope = dict(zip((*by, "arm", "metric"), key, strict=True))
        return {
            "scope": summary.scope(scope, by),
            "group": {name: _as_json(scope[name]) for name in by},
            "arm": key[-2],
        }

    comparisons = rows(table, by)
    return {
        "decisions": [about(*key, None) | one._asdict() for key, one in _by_arm(comparisons).items()],
        "scorecard": [
            about(*key) | {"metric": key[-1]} | {name: _as_json(value) for name, value in row.items()}
            for key, row in comparisons.items()
        ],
    }
