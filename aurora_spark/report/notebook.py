"""A run as a notebook shows it. It reads only the small tables, so it starts no Spark job."""

from __future__ import annotations

from aurora_spark.report import overview
from aurora_spark.report.data_table import cell
from aurora_spark.report.elements import as_html, table, tag
from aurora_spark.tables import answer, sentences, summary
from aurora_spark.tables.run import Run

# As many as pandas shows of a frame.
MAX_ROWS = 60
# Without these classes, notebooks would typeset whatever lies between two dollar signs.
NOT_MATHS = "tex2jax_ignore mathjax_ignore"


def as_table(run: Run) -> str:
    """The lead sentences, a row for each of the largest comparisons, and any warnings."""
    answers, criteria = answer.headlines(run.diagnostics, run.by), answer.Criteria.of(run.models)
    columns = overview.comparison_columns(answers[:MAX_ROWS])
    rows = (map(cell, row) for row in zip(*(cells for _, cells in columns), strict=True))
    comparisons = table((tag("th", name) for name, _ in columns), rows)
    for bounds in comparisons.iter("small"):
        bounds.set("style", "display: block")
    caption = f"Run {run.run_id}. {overview.legend(answers, criteria)} {sentences.looks(criteria)}"
    caption += " Each unit's row is in .effects."
    if len(answers) > MAX_ROWS:
        caption += f" These are the largest {MAX_ROWS} of {len(answers):,} comparisons."
    lead = (tag("p", text) for text in sentences.lead(answers, criteria))
    warnings = (tag("p", tag("b", "Warning: "), text) for text in summary.first_lines(run.warnings))
    return as_html(tag("div", *lead, *warnings, comparisons, tag("p", tag("small", caption)), class_=NOT_MATHS))
