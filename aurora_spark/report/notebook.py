"""A run as a notebook shows it. It reads only the small tables, so it starts no Spark job."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import groupby
from xml.etree.ElementTree import Element

from aurora_spark.decision.rule import LAUNCH
from aurora_spark.report import scorecard
from aurora_spark.report.content import Content
from aurora_spark.report.elements import as_html, table, tag
from aurora_spark.tables.run import Run
from aurora_spark.text import sentences, summary, worth
from aurora_spark.text.answer import SIDES, Answer, Criteria
from aurora_spark.text.lead import lead
from aurora_spark.text.names import names, title
from aurora_spark.text.number_text import as_amount, as_lift, with_interval

# As many as pandas shows of a frame.
MAX_ROWS = 60
# Without these classes, notebooks would typeset whatever lies between two dollar signs.
NOT_MATHS = "tex2jax_ignore mathjax_ignore"


def _cells(answer: Answer, criteria: Criteria) -> dict[str, str]:
    lift = answer.get("overall_lift")
    cells = {
        "overall lift": with_interval(lift, as_lift) if lift else "",
        "overall effect": with_interval(answer.overall, as_amount) if answer.overall and not lift else "",
        "guardrail": answer.guardrail or "",
    }
    cells |= {f"called {side}": f"{n:,}" * answer.has_verdicts for side, n in zip(SIDES, answer.calls, strict=True)}
    return cells | {criteria.noun.many: f"{answer.n_units:,}" * bool(criteria.unit)}


def plain_scorecard(answers: Sequence[Answer], criteria: Criteria) -> list[Element]:
    """Returns the first rows of the scorecard as a table that needs no script, and a note of any others."""
    shown = answers[:MAX_ROWS]
    rows = [_cells(one, criteria) for one in shown]
    headings = [name for name in rows[0] if any(row[name] for row in rows)]
    scopes = (["" if value is None else str(value) for value in one.scope.values()] for one in shown)
    cells = ([*scope, *(row[name] for name in headings)] for scope, row in zip(scopes, rows, strict=True))
    more = [tag("p", f"These are the first {MAX_ROWS} of {len(answers):,} comparisons.")] * (len(answers) > MAX_ROWS)
    return [table([*shown[0].scope, *headings], cells), *more]


def plain_decisions(content: Content, answers: Sequence[Answer]) -> Iterator[Element]:
    """Yields the decision on each of the first arms, with its reason and its worth, as text that needs no script."""
    criteria, has_worth = content.criteria, False
    if not criteria.goals:
        return
    for _, of_arm in groupby(answers[:MAX_ROWS], lambda one: (*one.group, one.scope["arm"])):
        own = [*of_arm]
        row, name = content.row_of(own[0]), title(names(own[0].scope)[:-1])
        worths = [text for one in own if (text := worth.figures(one, criteria))]
        words = " ".join([row["reason"], *(worth.introduced(text, row["decision"] == LAUNCH) for text in worths)])
        has_worth |= bool(worths)
        yield tag("p", tag("b", f"{row['decision'].capitalize()}: {name}."), f" {words}")
    if has_worth:
        yield tag("p", tag("small", worth.assumptions(criteria)))


def as_table(run: Run) -> str:
    """Returns the decisions, or with no goals the lead, and then any warnings and the scorecard, as HTML."""
    content = Content.of(run)
    answers, criteria = content.answers, content.criteria
    caption = f"Run {run.run_id}. {scorecard.legend(answers, criteria)} {sentences.looks(criteria)}"
    caption += " There is no decision, since the run has no `goals=`." * (not criteria.goals)
    caption += f" Each {criteria.noun.one}'s rows are in .effects." * bool(criteria.unit)
    in_order = content.for_review()
    opening = [*plain_decisions(content, in_order)] or [tag("p", text) for text in lead(answers, criteria)]
    opening += [tag("p", tag("b", "Warning: "), text) for text in summary.first_lines(run.warnings)]
    card = plain_scorecard(in_order, criteria)
    return as_html(tag("div", *opening, *card, tag("p", tag("small", caption)), class_=NOT_MATHS))
