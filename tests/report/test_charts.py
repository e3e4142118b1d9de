"""The report's charts as figures."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from aurora_spark import SettingsError, estimate_effects
from tests.report.browser import CPC
from tests.support import finding


def assert_labels_lie_inside(figure):
    figure.draw_without_rendering()
    drawn, (width, height) = figure.get_tightbbox(), figure.get_size_inches()
    inside = drawn.x0 >= 0, drawn.y0 >= 0, drawn.x1 <= width, drawn.y1 <= height
    assert inside == (True,) * 4, figure.axes[0].get_title()


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_every_label_lies_inside_its_chart_on_the_page_and_as_a_figure(traffic, scale, phone):
    result = estimate_effects(traffic.assign(cost=traffic["cost"] * scale), metrics=CPC)
    figures = result.charts()
    for figure in figures.values():
        assert_labels_lie_inside(figure)
    page = phone.open(result).follow("treatment / cpc").page
    page.get_by_text("Notes and method").click()
    assert page.locator("h4").all_inner_texts() == [*figures] and len(figures) == 7
    is_outside = """text => {
        const [own, whole] = [text, text.ownerSVGElement].map(one => one.getBoundingClientRect());
        return own.left < whole.left || own.right > whole.right || own.top < whole.top || own.bottom > whole.bottom;
    }"""
    assert page.locator("figure text").evaluate_all(f"all => all.filter({is_outside}).map(a => a.textContent)") == []


def test_a_figure_has_the_tables_values_and_shows_in_a_notebook(traffic):
    result = estimate_effects(traffic.assign(test=traffic["advertiser_id"] % 2), by="test", method="aggregate")
    figure = result.charts("ctr", group=1)["Rate and mix"]
    rows = [finding(result, one) for one in ("overall_lift", "lift_from_rate", "lift_from_mix")]
    values = [one.query("test == 1 and metric == 'ctr' and segment_column.isna()")["value"].item() for one in rows]
    assert np.asarray(figure.axes[0].lines[-1].get_xdata()) == pytest.approx(values)
    assert isinstance(figure, Figure) and figure._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(SettingsError, match=r"2 match. Choose among 'test 0 / treatment / ctr', 'test 1 / "):
        result.charts("ctr")
