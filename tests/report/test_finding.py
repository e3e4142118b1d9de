"""The lookup and the filters find what was asked for, and a view keeps the reader's place."""

import pytest

from aurora_spark import estimate_effects
from tests.report.browser import CPC

# Each query, and the keys that it must find, in order.
QUERIES = {
    "45,102": [],
    "3\n45,102\n9": [3, 9],
    "1,003": [],
    "45\u00a0102": [],
    "Studio 54": [7],
    "Cafe 54": [],
    "Cafe 54\nStudio 54": [7],
    "Cafe, 54": [],
    "Smith, 12 & Sons": [8],
    "Jones, 12 & Sons\nSmith, 12 & Sons": [8],
    "19\t45": [19],
    "19\t45\n20\t46\n": [19, 20],
    "19,45\n20,46": [19, 20],
    "999\t45\n\t46": [],
    "Studio 54\t33\nAdvertiser 5\t34": [7, 5],
    "rank\tadvertiser_id\n1\t19\n2\t20": [19, 20],
    'note,advertiser_id\n"a, 3",19': [19],
    "54.5 -3": [],
    "dio\nStudio": [],
    "19, 999; 20 21,22": [19, 20, 21, 22],
}
FOUND = """async query => {
    const units = await loadUnits();
    return units.search().find(query).units.map(one => Number(units.keyOf(one)));
}"""


def test_a_pasted_list_finds_only_the_units_that_it_names(review, desktop):
    page = desktop.open(review[1]).page
    assert {query: page.evaluate(FOUND, query) for query in QUERIES} == QUERIES


def test_a_list_with_two_readings_offers_the_other(review, desktop):
    assert "0 advertisers found" in desktop.open(review[1]).look_up("45,102").text
    assert desktop.follow("Read every value as a key or a name").saved()["advertiser_id"].unique().tolist() == [
        "45",
        "102",
    ]
    assert "Each line is read as one advertiser" in desktop.look_up("19\t45\n20\t46").text


def test_keys_with_marks_between_their_thousands_are_found(traffic, desktop):
    rows = traffic.assign(advertiser_id=traffic["advertiser_id"].replace({0: 45_491, 1: 999_888}))
    desktop.open(estimate_effects(rows.query("advertiser_id not in (888, 999)"), metrics=CPC, method="mean"))
    assert desktop.look_up("45,491\n999,888").saved()["advertiser_id"].tolist() == ["999888"]
    found = desktop.follow("Read the commas as marks between thousands").saved()["advertiser_id"]
    assert found.tolist() == ["45491", "999888"]


def test_a_filter_keeps_only_the_rows_with_every_word(review, desktop):
    desktop.open(review[1]).look_up("9, 10, 7, 54")

    def kept(query, *columns):
        desktop.table().locator("textarea").fill(query)
        return sorted({" ".join(row) for row in desktop.saved()[[*columns]].values})

    assert kept("9 cpc", "advertiser_id", "metric") == ["9 cpc"]
    assert kept("Studio 54 CPC", "advertiser_id", "metric") == ["7 cpc"]
    assert kept("9 nonsense", "advertiser_id") == []
    assert kept("experiment 9", "advertiser_id", "experiment_id") == ["10 9", "54 9", "7 9", "9 9"]
    assert kept("10 experiment 9 arm 2", "advertiser_id", "experiment_id", "arm") == ["10 9 2"]
    assert kept("12", "experiment_id") == ["12"]
    assert kept("9\n12\n", "advertiser_id") == ["9"]

    desktop.follow("← Overview")
    assert kept("experiment 9 arm 1 cpc", "experiment_id", "arm", "metric") == ["9 1 cpc"]
    desktop.table().locator("textarea").fill("")
    desktop.follow("experiment 9 / arm 2 / cpc")
    assert len(desktop.shown("contributors")) == 10 and desktop.table("contributors").locator("textarea").is_visible()


def test_the_ten_largest_opens_on_ten_and_each_view_has_its_title(review, desktop):
    page = desktop.open(review[1]).follow("The ten largest advertisers").page
    assert desktop.shown()["Advertiser"].nunique() == 10
    titles = [desktop.look_up(key).page.title() for key in ("7", "19")]
    assert titles == [f"{name} · Effects for run review" for name in ("Studio 54", "Advertiser 19")]
    page.evaluate("location.hash = '#13/1/cpc'")
    assert "No such comparison" in desktop.settle().text and "Scorecard" not in desktop.text


def test_more_rows_sorting_and_back_keep_the_readers_place(review, reader):
    page, table = reader.open(review[1]).follow("experiment 9 / arm 2 / cpc").page, reader.table("largest")
    table.locator("textarea").fill("advertiser")
    table.get_by_text("Show more").scroll_into_view_if_needed()
    before = table.locator("tbody tr").nth(9).bounding_box()["y"]
    table.get_by_text("Show more").click()
    assert table.locator("tbody tr").nth(9).bounding_box()["y"] == pytest.approx(before, abs=20)
    assert reader.focused == table.locator("tbody tr").nth(10).text_content()

    reader.sort("largest", "Pooled lift", "ascending")
    link = table.locator("tbody a").nth(50)
    link.scroll_into_view_if_needed()
    shown, place, key = reader.shown("largest"), page.evaluate("scrollY"), link.inner_text()
    link.click()
    assert "1 advertiser found" in reader.settle().text and page.evaluate("scrollY") == 0
    assert reader.back().shown("largest").equals(shown) and len(shown) == 110
    assert (page.evaluate("scrollY"), reader.focused) == (place, key)
    assert table.locator("textarea").input_value() == "advertiser"


def test_a_review_needs_only_the_keyboard(review, desktop):
    desktop.open(review[1]).tab_to("Details of experiment 9 / arm 2 / cpc").press("Enter")
    assert desktop.focused == "experiment 9 / arm 2 / cpc"
    assert desktop.tab_to("Over time").press("Enter").page.evaluate("document.activeElement.tagName") == "H3"
    assert desktop.press("Tab").focused == "Each day's lift"
    assert len(desktop.press("Enter").shown("lift by day")) == 10
    desktop.back()
    assert desktop.page.evaluate("document.activeElement.ariaLabel") == "Details of experiment 9 / arm 2 / cpc"

    desktop.page.focus("#query")
    assert "1 advertiser found" in desktop.press("1", "9").text
    assert desktop.page.evaluate("document.activeElement.id") == "query"


def test_a_saved_quote_names_a_column_of_its_file(traffic, desktop):
    result = estimate_effects(traffic.assign(lift="a"), by="lift", metrics=CPC)
    saved = desktop.open(result).follow("lift a / treatment / cpc").saved("largest")
    assert "lift_" in set(saved["quote"]) and set(saved["quote"]) - {""} <= {*saved.columns} - {"lift"}
