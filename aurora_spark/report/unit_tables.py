"""The tables of units: the lists in a comparison's details, and the lookup. The page fills them from its store."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal

from aurora_spark.report import quoting
from aurora_spark.report.blocks import Block, Form, panel, paragraph
from aurora_spark.report.candidates import LISTED
from aurora_spark.report.content import Comparison
from aurora_spark.text import sentences
from aurora_spark.text.answer import SIDES, Answer, Criteria
from aurora_spark.text.number_text import as_amount, as_lift, as_setting, with_interval


def _column(heading: str, form: Form, *fields: str) -> Block:
    """Returns a column whose fields are those of `scripts/units.js`, which leaves it out if they have no values."""
    return {"heading": heading, "form": form, "fields": fields}


VERDICT = _column("Verdict", "verdict", "verdict", "prob_beyond")
POOLED = _column("Pooled lift", "lift", "lift", "lift_lower", "lift_upper")
OWN = _column("Own lift", "lift", "raw_lift", "raw_lift_lower", "raw_lift_upper")
OWN |= {"shownIf": "is_precise", "missing": "too noisy"}
EFFECT = _column("Effect", "amount", "estimate", "ci_lower", "ci_upper")
RAW_EFFECT = _column("Raw effect", "amount", "raw_estimate")
LEVEL = _column("In control", "level", "control_value", "control_basis")
SIZE = _column("Size", "count", "unit_size")
QUOTE = _column("To quote", "quote", "quote", "lifts_disagree")
CHOSEN = _column("Chosen", "text", "chosen")
HOW_TO_GET_CHOSEN = "The effects table has them all: take this comparison's rows in which `chosen` is true."


def _figures(has_verdicts: bool) -> list[Block]:
    return [VERDICT, POOLED, OWN, QUOTE, EFFECT, *[RAW_EFFECT] * (not has_verdicts), LEVEL, SIZE]


def _listed(
    name: Literal["largest", "called", "chosen", "effects", "contributors"], total: int, columns: list[Block]
) -> Block:
    """Returns the table of one of the lists in `scripts/units.js`, which has `total` units in the whole run."""
    return {"units": {"name": name, "total": total, "columns": columns}}


def lookup(answers: list[Answer], criteria: Criteria) -> Block:
    """Returns the columns and the words of the lookup."""
    columns = [*_figures(all(one.has_verdicts for one in answers)), CHOSEN]
    return {"columns": columns, "advice": quoting.in_words(criteria)}


def chosen(answer: Answer, n_chosen: int) -> Block:
    """Returns the list of the units that are chosen for a launch, the largest first."""
    listed = _listed("chosen", n_chosen, _figures(answer.has_verdicts))
    return {"units": listed["units"] | {"howToGetAll": HOW_TO_GET_CHOSEN}}


def contributors(comparison: Comparison, criteria: Criteria) -> Block:
    """Returns the list of the units that contribute most, which the page leaves out if the run has no contributions."""
    answer, (one, many) = comparison.answer, criteria.noun
    how = (
        f"These {many} contribute most to the overall lift, either way. Over all {many} the contributions add up to "
        f"it. Each comes from the {one}'s own data, noise included."
    )
    columns = [_column("Contribution", "points", "contribution")]
    if answer.get("lift_from_rate"):
        columns += [
            _column("From rate", "points", "rate_contribution"),
            _column("From mix", "points", "mix_contribution"),
        ]
    listed = _listed("contributors", min(LISTED, answer.n_units), [*columns, POOLED, OWN, QUOTE, SIZE])
    return {"units": listed["units"] | {"how": how}}


def _called_totals(answer: Answer) -> Iterator[Block]:
    for side, n_called in zip(SIDES, answer.calls, strict=True):
        if (lift := answer.get("called_lift", side)) and (total := answer.get("called_effect", side)):
            yield from paragraph(
                f"The {n_called:,} called {side} have a lift of {with_interval(lift, as_lift)} together, and a total "
                f"effect of {with_interval(total, as_amount)}."
            )


def _not_called(answer: Answer, criteria: Criteria) -> str:
    within, unclear = (answer.count("verdict_count", verdict) for verdict in ("within", "unclear"))
    shown = f"{within:,} can be shown" if within else "none can be shown"
    return (
        f"Of those not called, {shown} to have moved by less than {as_setting(criteria.threshold)}. The data "
        f"are too thin to tell for {unclear:,}, which is no sign that they are unaffected."
    )


def _called(comparison: Comparison, criteria: Criteria) -> Block:
    answer, (_, many) = comparison.answer, criteria.noun
    title = f"{many.capitalize()} called up or down"
    how = (
        f"{many.capitalize()} are called if the data single them out as having moved by over "
        f"{as_setting(criteria.threshold)}. Up to {as_setting(criteria.fdr)} of the calls are expected to be wrong."
    )
    if not (n_called := sum(answer.calls)):
        return panel(title, *paragraph(how, "how"), *paragraph(f"None is called. {_not_called(answer, criteria)}"))
    how += " The surest come first, and under each verdict is the chance that it is right."
    if not comparison.metric.basis:
        how += " A total effect is the sum of effect × size, such as the extra cost at the same clicks."
    closing = " ".join(filter(None, (sentences.basis_of_calls(answer, criteria), _not_called(answer, criteria))))
    words = *paragraph(how, "how"), *_called_totals(answer), *paragraph(closing)
    return panel(title, *words, _listed("called", n_called, _figures(True)))


def _largest_effects(answer: Answer, criteria: Criteria) -> Block:
    how = (
        f"This comparison has no pooled lifts or verdicts for its {criteria.noun.many}. Those need a method with "
        "intervals, enough data and a positive control level, and the oldest tables lack them. These are the "
        "largest effects either way, in the metric's own units."
    )
    return panel(
        "Largest effects", *paragraph(how, "how"), _listed("effects", min(LISTED, answer.n_units), _figures(False))
    )


def panels(comparison: Comparison, criteria: Criteria) -> Iterator[Block]:
    """Yields the list of the largest units, and then that of the called ones or else of the largest effects."""
    answer, (_, many) = comparison.answer, criteria.noun
    how = f"These are the {many} by size, called or not. Size is {comparison.metric.size}, summed over both arms."
    if comparison.metric.basis:
        how += f" Effects and control levels are {comparison.metric.basis}."
    if answer.has_verdicts:
        how += f" {quoting.in_words(criteria)} {sentences.largest_units(answer, criteria)}"
    largest = _listed("largest", answer.n_units, _figures(answer.has_verdicts))
    yield panel(f"The largest {many}", *paragraph(how.strip(), "how"), largest)
    yield _called(comparison, criteria) if answer.has_verdicts else _largest_effects(answer, criteria)
