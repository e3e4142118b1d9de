"""What a run prints: its decisions, its scorecard and its warnings, from its summary."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from aurora_spark.text import method_notes, scorecard_lines, worth
from aurora_spark.text.columns import NAME_LINES, hanging, wrapped
from aurora_spark.text.names import names, title
from aurora_spark.text.scorecard_lines import Row
from aurora_spark.text.summary import MAX_LINES, first_lines
from aurora_spark.wording import counted, printable

# A run may have thousands of comparisons. The terminal shows this many treated arms, and this many rows in all.
MAX_ARMS, MAX_ROWS = 20, 100
# With `--verbose` it shows this many notes of each kind, and as many warnings.
MAX_VERBOSE = 200
# Wide enough for the longest decision, and for the longest kind of note.
MARGIN = 12


class Hints(NamedTuple):
    """The words that tell a reader how to give goals, and where the notes are."""

    goals: str
    notes: str


PYTHON_HINTS = Hints("`goals=`", "summary() has")


class _Arm(NamedTuple):
    """A treated arm's name, and a row for each of its metrics."""

    name: str
    rows: list[Row]

    @property
    def decision(self) -> str | None:
        return self.rows[0]["decision"]

    @property
    def urgency(self) -> tuple[bool, ...]:
        """The key that puts launches first, then harms, and then any other clear change."""
        is_harm = self.decision == "stop" or any(row["guardrail"] == "failed" for row in self.rows)
        return self.decision != "launch", not is_harm, not any(row["clear_change"] for row in self.rows)

    @property
    def worths(self) -> list[str]:
        """The worth for each goal that clearly moved, or for which choosing gains. That of any other is noise."""
        shown = (row for row in self.rows if row["worth"] and (row["clear_change"] or row["choosing_gains"]))
        return [worth.introduced(row["worth"], self.decision == "launch") for row in shown]

    def lines(self) -> Iterator[str]:
        """Yields any decision with its reason and its worth, and then what was found for each metric."""
        findings = [f"{row['metric']}: {' '.join(row['findings'])}" for row in self.rows if row["findings"]]
        opening = f"{self.decision.upper():<{MARGIN}}" if self.decision else ""
        if self.name and (self.decision or findings):
            yield from hanging(opening, self.name, NAME_LINES)
        for text in filter(None, (self.rows[0]["reason"], *self.worths, *findings)):
            yield from hanging(" " * (len(opening) or 2), text)


def _arms(summary: Mapping[str, Any]) -> list[_Arm]:
    """Returns the treated arms, the most urgent first."""
    answers, found = {one["scope"]: one for one in summary["answers"]}, dict[tuple[Any, ...], _Arm]()
    for row in summary["scorecard"]:
        scope = row["group"] | {"arm": row["arm"]}
        arm = found.setdefault(tuple(scope.values()), _Arm(title(names(scope)), []))
        arm.rows.append(answers[row["scope"]] | row)
    return sorted(found.values(), key=lambda arm: arm.urgency)


def _first(arms: Sequence[_Arm]) -> list[_Arm]:
    """Returns as many arms as are shown. Only the first may lose some of its rows."""
    kept = [arms[0]._replace(rows=arms[0].rows[:MAX_ROWS])]
    for arm in arms[1:MAX_ARMS]:
        if sum(len(one.rows) for one in (*kept, arm)) > MAX_ROWS:
            break
        kept.append(arm)
    return kept


def _results(summary: Mapping[str, Any], hints: Hints) -> Iterator[str]:
    """Yields the decisions and then the scorecard, or with no goals the scorecard and then what was found."""
    if not (arms := _arms(summary)):
        return
    shown = _first(arms)
    table = scorecard_lines.lines(shown, summary["level"])
    if n_hidden := len(summary["scorecard"]) - sum(len(arm.rows) for arm in shown):
        table.append(f"The scorecard table has {counted(n_hidden, 'more comparison')}.")
    words = [line for arm in shown for line in arm.lines()]
    if not summary["decisions"]:
        yield from ("", *table, *words, f"There is no decision, since the run has no goals. Give {hints.goals}.")
        return
    if len(shown) < len(arms):
        counts = ", ".join(f"{n:,} {name}" for name, n in Counter(arm.decision for arm in arms).items())
        words.append(f"These are {len(shown):,} of the {len(arms):,} decisions: {counts}.")
    if any(arm.worths for arm in shown):
        words += wrapped(summary["worth_assumes"])
    yield from ("", *words, "", *table, "")


def _labelled(kind: str, texts: list[str], most: int) -> Iterator[str]:
    for text in first_lines(texts, most):
        yield from hanging(f"  {kind:<{MARGIN - 2}}", text)


def location_line(kind: str, location: object) -> str:
    """Returns the line that says where something was written. It is never wrapped, so that it can be copied."""
    return printable(f"  {kind:<{MARGIN - 2}}{location}")


def as_text(summary: Mapping[str, Any], hints: Hints = PYTHON_HINTS, verbose: bool = False) -> str:
    """Returns the lines that a run prints. Unless it is `verbose`, the notes on the method are only counted."""
    notes = method_notes.by_kind(summary)
    size = f"{summary['units']:,} units, method {summary['method']}"
    if (n_groups := len({tuple(row["group"].values()) for row in summary["scorecard"]})) > 1:
        size = size.replace(" units", f" units over {n_groups:,} experiments", 1)
    lines = wrapped(f"Run {summary['run_id']}: {size if summary['units'] else 'overall figures alone, with no units'}")
    lines += wrapped(summary["looks"])
    lines += _results(summary, hints)
    lines += _labelled("WARNING", summary["warnings"], MAX_VERBOSE if verbose else MAX_LINES)
    if verbose:
        lines += (line for kind, texts in notes.items() for line in _labelled(kind, texts, MAX_VERBOSE))
    else:
        lines.append(f"{hints.notes} {counted(sum(map(len, notes.values())), 'note')} on the data and the method.")
    return "\n".join([*lines, *(location_line("table", place) for place in summary.get("tables", {}).values())])
