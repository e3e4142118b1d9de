"""One comparison's charts as Matplotlib figures."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from aurora_spark.errors import SettingsError
from aurora_spark.packing.labels import label
from aurora_spark.report import candidates
from aurora_spark.report.content import Content
from aurora_spark.report.details import Details
from aurora_spark.report.query import Runner
from aurora_spark.runtime.libraries import require_libraries
from aurora_spark.text.names import names, title
from aurora_spark.wording import listing, setting

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def figures(content: Content, run_query: Runner, arm: object, metric: str | None) -> dict[str, Figure]:
    """Returns the figures by title. Raises a SettingsError unless just one comparison has this arm and metric."""
    require_libraries("matplotlib")
    # Matplotlib is slow to import, and nothing else in a run needs it.
    from aurora_spark.report.figure import draw

    wanted = {name: label(value) for name, value in (("arm", arm), ("metric", metric)) if value is not None}
    chosen = [one for one in content.answers if wanted.items() <= one.scope.items()]
    if len(chosen) != 1:
        present = listing(title(names(one.scope)) for one in chosen or content.answers)
        raise SettingsError(
            f"Charts are of one comparison, and {len(chosen):,} match. Choose among {present} with "
            f"{setting('metric')}, {setting('arm')} and {setting('group')}."
        )
    (comparison,), n_units = content.comparisons(chosen), chosen[0].n_units
    most, sample = candidates.quota([n_units]), candidates.PlottedUnits.none()
    if content.run.unit_columns:
        query = candidates.query(content.locator([comparison]), most, np.empty(0, np.int64))
        sample = candidates.Candidates.of(run_query(content.run.effects, query), most).sample(0, n_units)
    return {chart.title: draw(chart) for chart in Details(comparison, sample, content.criteria).charts()}
