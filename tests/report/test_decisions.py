"""The cards that the page opens on, and the first sentences of a comparison."""

import re

import pytest

from aurora_spark import load_run
from tests.report import experiments
from tests.report.browser import assert_shows, numbers
from tests.support import ROOT, finding, page_text

GREEN = """all => all.filter(one => {
    const [red, green, blue] = getComputedStyle(one).backgroundColor.match(/\\d+/g).map(Number);
    return green > red + 10 && green > blue + 10;
}).map(one => one.textContent)"""
CENTRE = "one => { const box = one.getBoundingClientRect(); return [box.left, box.right] }"


def arm(reader, experiment, place=0):
    return reader.page.locator(".card", has_text=f"experiment {experiment}").locator(".arm").nth(place)


def test_the_page_opens_on_each_arms_decision_and_its_reason(review, reader):
    result, path = review
    page = reader.open(path).page
    assert (
        page.locator(".tally")
        .inner_text()
        .startswith("Launch: experiment 9 / arm 1. Stop: experiment 9 / arm 2. Undecided: experiment 10 / arm 1, ")
    )
    assert page.locator(".card").count() == 4 and reader.fits_the_screen
    assert page.locator(".badge.launch").first.bounding_box()["y"] < page.viewport_size["height"]
    for row in result.scorecard.drop_duplicates(["experiment_id", "arm"]).itertuples():
        own = arm(reader, row.experiment_id, int(row.arm) - 1)
        assert own.locator(".title .badge").inner_text() == row.decision.capitalize()
        assert own.locator(".reason").inner_text() == row.reason
    assert {text.lower() for text in page.locator("main:visible *").evaluate_all(GREEN)} == {"launch"}
    assert "The rise is fading" in arm(reader, 9).inner_text() and "automatic" in arm(reader, 9, 1).inner_text()

    arm(reader, 11).get_by_text("1 warning to settle before acting: traffic split").click()
    assert "not as planned" in arm(reader, 11).inner_text() and "warning" not in arm(reader, 12).inner_text()


def test_intervals_are_drawn_against_zero_and_the_limit(review, reader):
    result, path = review
    reader.open(path)
    for row in result.scorecard.query("metric == 'cpc'").itertuples():
        shown = arm(reader, row.experiment_id, int(row.arm) - 1).locator("li", has_text="cpc")
        (zero, _), (limit, _), ends = (shown.locator(one).evaluate(CENTRE) for one in (".zero", ".bound", ".interval"))
        drawn = [(end - zero) / (limit - zero) * experiments.LIMIT for end in ends]
        assert drawn == pytest.approx([row.lift_lower, row.lift_upper], abs=0.004)
        assert shown.locator(".breach").evaluate(CENTRE)[0] == pytest.approx(limit, abs=1.5)
        assert_shows([shown.locator(".figure").inner_text()], [[row.lift, row.lift_lower, row.lift_upper]])
        spoken = shown.get_by_role("img").get_attribute("aria-label")
        assert "95% interval" in spoken and spoken.endswith(f"guardrail +5% {row.guardrail}")


def test_with_no_goals_nothing_suggests_a_launch(desktop):
    page = desktop.open(experiments.review(goals=None)).page
    assert "There is no decision" in desktop.text and "--goal METRIC=up" in desktop.text
    assert page.locator("main:visible *").evaluate_all(GREEN) == [] and "launch" not in desktop.text.lower()
    assert arm(desktop, 10).locator(".reason").inner_text() == "Guardrail unclear, which is no pass: cpc."
    assert "until the guardrail is more likely than not to be settled" in arm(desktop, 10).inner_text()
    page.get_by_text("In words").click()
    assert re.search(r"experiment 10 / arm 1 \(\+[\d.]+%, but its guardrail on cpc is unclear\)", desktop.text)
    assert "it passed in experiment 9 / arm 1 and experiment 12 / arm 1." in desktop.text


def test_the_first_sentences_say_how_much_whom_rate_or_mix_and_fading(review, desktop):
    desktop.open(review[1]).follow("experiment 9 / arm 2 / cpc")
    assert re.fullmatch(
        r".* cpc rose [\d.]+% overall \(.*\)\. Its guardrail of \+5% failed\. Advertisers .*automatic.*\. "
        r"The rise is .*rate.*\. No fading is shown\.",
        desktop.page.locator("#view .answer").inner_text(),
    )
    assert "can be singled out as up" not in desktop.text and "The decision on this arm is stop." in desktop.text
    desktop.page.get_by_text("More on the advertisers").click()
    assert "can be singled out as up" in desktop.text
    assert "The rise is fading: +" in desktop.follow("arm 1 / clicks").page.locator("#view .answer").inner_text()


def test_charts_mark_the_limit_and_the_ramp_and_each_day_can_be_read(review, reader):
    result, path = review
    page = reader.open(path).follow("experiment 10 / arm 1 / cpc").page
    by_day = page.locator("figure", has_text="Lift by day").first.inner_text()
    assert all(words in by_day for words in ("guardrail's limit, +5%", "ramp", "changed on 2026-03-06."))
    page.get_by_text("Each day's lift").click()
    days = finding(result, "overall_lift").query("experiment_id == 10 and metric == 'cpc' and segment_column == 'day'")
    saved = reader.saved("lift by day")
    assert saved["day"].tolist() == sorted(days["segment_value"]) and reader.fits_the_screen
    assert numbers(saved["overall_lift"]) == pytest.approx(days.sort_values("segment_value")["value"], abs=1e-6)


def test_the_figures_have_the_limit_where_it_is(review):
    charts = review[0].charts("cpc", group=10)
    for title, values in (("Lift by day", "get_ydata"), ("Rate and mix", "get_xdata")):
        (line,) = (one for one in charts[title].axes[0].lines if one.get_label().startswith("guardrail"))
        assert [*getattr(line, values)()] == [experiments.LIMIT] * 2


def test_no_formula_or_code_reaches_the_reader_and_each_word_has_one_meaning(review, desktop):
    page = desktop.open(review[1]).follow("experiment 10 / arm 1 / depth").page
    assert "depth is clicks divided by click events" in desktop.text and "count_if" not in desktop.text
    # The ramp's weights make these sizes fractional.
    assert desktop.shown("contributors")["Size"].str.fullmatch(r"[\d,]+").all()
    page.get_by_text("Notes and method").click()
    assert "120 with enough data" in desktop.text and "is no sign of an effect" in desktop.text

    desktop.follow("← Overview").follow("experiment 12 / arm 1 / depth")
    assert "cannot tell" in set(desktop.shown("largest")["Verdict"]) and "unclear" not in desktop.text.lower()
    assert "unclear" in set(desktop.saved("largest")["verdict"])
    assert {"Volume", "Verdict", "Exposure", "Arm", "Look", "Decision", "Worth", "Chosen", "Ramp", "Unclear"} <= set(
        page.locator("dt").all_text_contents()
    )
    assert "Already" not in page_text(review[1])


def test_at_1000_pixels_a_row_with_no_guardrail_keeps_its_columns(review, desktop):
    desktop.page.set_viewport_size({"width": 1000, "height": 800})
    cells = desktop.open(review[1]).page.locator('#scorecard td[data-heading="Called up"]')
    assert len({left for left, _ in cells.evaluate_all(f"all => all.map({CENTRE})")}) == 1
    assert desktop.fits_the_screen
    desktop.page.set_viewport_size({"width": 1001, "height": 800})
    assert desktop.look_up("19").fits_the_screen


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_stored_run_of_an_older_format_has_cards_and_details(desktop, version):
    result = load_run(ROOT / "tests" / "fixtures" / f"format-{version}")
    links = desktop.open(result).page.locator(".card .metric a")
    assert links.count() == len(result.scorecard) and "There is no decision" in desktop.text
    links.first.click()
    assert "The largest advertisers" in desktop.settle().headings


def test_a_notebook_leads_with_the_decisions(review, desktop):
    desktop.page.set_content(review[0]._repr_html_())
    reason = review[0].scorecard["reason"][0]
    assert desktop.page.locator("p").first.inner_text().startswith(f"Launch: experiment 9 / arm 1. {reason}")
