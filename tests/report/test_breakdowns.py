"""Dimensions, user-level metrics and a run with no units, as the page shows them."""

import pytest

from aurora_spark.simulate.warehouse import Warehouse
from tests.report.browser import assert_shows
from tests.support import NASTY
from tests.warehouse.support import METRICS, run

MARKUP = f"<img src=x onerror=alert(1)>{NASTY}"


@pytest.fixture(scope="module")
def events_and_users():
    tables = {name: rows.to_pandas() for name, rows in Warehouse(units=60, users=30_000).tables().items()}
    users = tables["assignments"].query("experiment == 'layout'").replace({"country": {"DE": MARKUP, "BR": None}})
    return tables["events"], users


@pytest.fixture(scope="module", params=["advertiser_id", ""], ids=["units", "no units"])
def page(request, events_and_users, tmp_path_factory):
    metrics = {"ctr": METRICS["ctr"], "clickers": "count_users_if(cost > 0)/count(users)"}
    given = {"metrics": metrics, "caps": {"ctr": 20}, "dimensions": ["device", "country"], "method": "auto"}
    result = run(*events_and_users, unit=request.param, goals={"clickers": "up"}, **given)
    result.report(path := tmp_path_factory.mktemp("report") / "page.html")
    return result, path


def test_each_dimension_has_a_table_of_its_lifts(reader, page):
    result, path = page
    reader.open(path).follow("layout / treatment / ctr")
    for column in ("country", "device"):
        shown = reader.shown(f"by {column}")
        rows = result.diagnostics.query(
            "diagnostic == 'overall_lift' and metric == 'ctr' and segment_column == @column"
        )
        rows = rows.set_index(rows["segment_value"].fillna("(no value)")).loc[shown[column]]
        assert_shows(shown["Overall lift"], rows[["value", "ci_lower", "ci_upper"]])
    assert shown[["device", "Against the others"]].values.tolist() == [["phone", "stands apart"], ["desktop", ""]]
    assert MARKUP.strip() in reader.saved("by country")["country"].tolist()
    for words in ("capped at 20", "The cap of 20 a user removed", "can move events", "No value clearly differs"):
        assert words in reader.text
    assert reader.fits_the_screen


def test_nothing_is_added_up_over_units_for_converters_or_shown_of_units_that_are_not_there(desktop, page):
    result, path = page
    assert "in clickers over all users, or +" in desktop.open(path).page.locator(".worth").inner_text()
    desktop.follow("layout / treatment / clickers")
    assert "What makes up the overall lift" not in desktop.headings
    has_units = bool(result.unit_columns)
    assert ("The largest advertisers" in desktop.headings, desktop.page.locator("#query").is_visible()) == (
        has_units,
    ) * 2
    assert ("do not add up" in desktop.text) == has_units


def test_the_units_with_no_converter_are_of_a_size_up_to_zero(desktop, events_and_users):
    metrics = {"rare": "count_users_if(cost > 0 AND advertiser_id % 2 = 0)/count(users)"}
    desktop.open(run(*events_and_users, metrics=metrics, method="auto")).follow("layout / treatment / rare")
    assert "smallest, up to 0\t" in desktop.text
