import csv
import shutil
from functools import partial

import numpy as np
import pyarrow as pa
import pytest
from playwright.sync_api import sync_playwright

from aurora_spark import estimate_effects
from aurora_spark.engines.local.engine import LocalEngine
from aurora_spark.report import charts, content
from aurora_spark.report.page import CHARTS
from aurora_spark.simulate.ads import AdTraffic
from tests.support import ROOT, finding

SCRIPT = "<script>window.broken=1</script>\"'`/広告"
CPC = {"cpc": "cost/clicks"}
# The width of a small one, in pixels.
PHONE = 360


@pytest.fixture(scope="module")
def page():
    if not (path := next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)):
        pytest.skip("no Chromium is on the PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=["--disable-quic"])
        yield browser.new_page(viewport={"width": PHONE, "height": 900})
        browser.close()


def opened(page, result, tmp_path):
    result.report(tmp_path / "page.html")
    page.goto((tmp_path / "page.html").as_uri())


def saved_csv(page, kind):
    with page.expect_download() as download:
        page.locator(f".data:has(table.{kind}) .save").first.click()
    with open(download.value.path(), encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


def test_users_text_stays_text_and_the_answer_comes_first(engine, cli, traffic, tmp_path, page):
    unit, segment = "<img src=x onerror=window.broken=1>", "</script><b>"
    keys = {unit: SCRIPT + traffic["advertiser_id"].astype(str), "test": SCRIPT, segment: SCRIPT}
    traffic.assign(**keys).replace({"arm": {"treatment": SCRIPT}}).to_parquet(tmp_path / "in.parquet")
    tables = ["--engine", engine, "--output", tmp_path / "out"]
    estimate = ["estimate", *tables, "--input", tmp_path / "in.parquet", "--unit", unit, "--by", "test"]
    assert cli(*estimate, "--segment", segment, "--run-id", SCRIPT, "--report", tmp_path / "a.html")[0] == 0

    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto((tmp_path / "a.html").as_uri())
    assert [url for url in requests if not url.startswith("data:")] == [page.url]
    assert page.evaluate("[window.broken, document.scripts.length]") == [None, 1]
    assert page.evaluate("document.scripts[0].text") == (ROOT / "aurora_spark/report/table.js").read_text()
    assert page.locator("h1").inner_text() == f"Effects for run {SCRIPT}"
    assert page.locator("h1 + .answer").inner_text().startswith(f"In test={SCRIPT}, with {SCRIPT}, cpc ")
    assert page.locator("section h2").first.inner_text() == f"test={SCRIPT}, {SCRIPT}, cpc"
    titles = ["True lifts against raw ones", f"By {segment}", "By size", "Called units"]
    assert page.locator("h3:visible").all_inner_texts() == titles * 2
    assert page.locator(".segments td").first.inner_text() == SCRIPT
    assert page.locator(".called th").first.inner_text() == unit
    assert page.locator(".called td").first.inner_text().startswith(SCRIPT)
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE
    page.locator("summary").click()
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 12
    assert page.locator("h3:visible").count() == page.locator(".how").count() == 18
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE

    assert cli(*estimate, "--run-id", "0 later", "--method", "median")[0] == 0
    assert cli("report", *tables, "--report", tmp_path / "b.html")[0] == 0
    page.goto((tmp_path / "b.html").as_uri())
    assert page.locator("h1").inner_text() == "Effects for run 0 later"
    assert page.locator("h3:visible").all_inner_texts() == ["Largest effects"] * 2
    assert page.locator(".effects td").first.inner_text().startswith(SCRIPT)
    status, printed = cli("report", *tables, "--run-id", "absent", "--report", tmp_path / "c.html")
    assert (status, "'0 later'" in printed) == (2, True)


def test_a_warning_follows_the_answer(traffic, tmp_path, page):
    uneven = traffic.assign(impressions=traffic["impressions"] * (1 + (traffic["arm"] == "control")))
    opened(page, estimate_effects(uneven, metrics=CPC), tmp_path)
    assert "planned split" in page.locator(".answer + .panel .warning").first.inner_text()


def test_called_units_sort_filter_and_save(traffic, tmp_path, page):
    result = estimate_effects(traffic.assign(advertiser_id=traffic["advertiser_id"] - 700), metrics=CPC)
    called = result.effects.query("verdict in ('up', 'down')")
    opened(page, result, tmp_path)

    def shown():
        return [int(text) for text in page.locator(".called tr:visible td:first-child").all_inner_texts()]

    assert sorted(shown()) == sorted(called["advertiser_id"])
    for ascending in (False, True):
        page.locator(".called").get_by_role("button", name="lift").click()
        assert shown() == called.sort_values("lift", ascending=ascending)["advertiser_id"].tolist()
    page.locator(".data:has(.called) input").fill("DOWN")
    down = called.query("verdict == 'down'").sort_values("lift")
    assert 0 < len(down) < len(called) and shown() == down["advertiser_id"].tolist()
    assert page.locator(".data:has(.called) output").inner_text() == f"{len(down)} of {len(called)} rows"

    header, *rows = saved_csv(page, "called")
    assert header[:6] == ["advertiser_id", "verdict", "lift", "lift lower", "lift upper", "chance"]
    assert [int(row[0]) for row in rows] == shown()
    figures = down[["lift", "lift_lower", "lift_upper", "prob_beyond"]].to_numpy()
    assert np.array([row[2:6] for row in rows], dtype=float) == pytest.approx(figures)


def test_no_saved_cell_is_a_formula(traffic, tmp_path, page):
    formulas = ["=1+", "+cmd|", "-2+3+", "@SUM(", "\t=A", " =B", "＝C", '=HYPERLINK("x","y")']
    starts = np.array([*formulas, 'a,"b"\n=c', "広告;"])
    rows = traffic.assign(
        **{"=id": starts[traffic["advertiser_id"] % len(starts)] + traffic["advertiser_id"].astype(str)}
    )
    result = estimate_effects(rows.assign(kind="=A1"), unit="=id", metrics=CPC, segments="kind", fdr=0.3)
    opened(page, result, tmp_path)
    header, *saved = saved_csv(page, "called")
    keys = result.effects.query("verdict in ('up', 'down')")["=id"]
    assert all(keys.str.startswith(start).any() for start in starts)
    assert {row[0] for row in saved} == {"'" + key if key.startswith(tuple(formulas)) else key for key in keys}
    assert (header[0], saved_csv(page, "segments")[1][0]) == ("'=id", "'=A1")


def test_many_experiments_open_on_an_overview_of_all(tmp_path, page):
    result = estimate_effects(AdTraffic(1000, experiments=10).tables()[0], by="experiment_id")
    opened(page, result, tmp_path)
    assert page.locator("h1 + .answer").inner_text() == str(result).splitlines()[0]
    assert page.locator("h3").first.inner_text() == "All comparisons"
    header, *rows = saved_csv(page, "overview")
    lifts = finding(result, "overall_lift").query("segment_column.isna()")
    expected = {(str(row.experiment_id), row.metric): row.value for row in lifts.itertuples()}
    assert {(row[0], row[2]): float(row[header.index("overall lift")]) for row in rows} == pytest.approx(expected)
    assert (len(rows), page.locator("section").count()) == (20, content.MAX_SECTIONS)
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE


def test_the_page_is_bounded_and_says_what_it_leaves_out(tmp_path, page, monkeypatch):
    monkeypatch.setattr(content, "MAX_CALLED", 40)
    rows = AdTraffic(500, large=True).tables()[0].to_pandas()
    result = estimate_effects(rows.assign(advertiser_id=rows["advertiser_id"].astype(str) + "x" * 5000), metrics=CPC)
    opened(page, result, tmp_path)
    assert page.locator(".called td:nth-child(2)").all_inner_texts() == ["up"] * 20 + ["down"] * 20
    assert f"surest 40 of {result.effects['verdict'].isin(['up', 'down']).sum()}." in page.content()
    assert len(page.locator(".called").inner_html()) < 40 * 1000
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE


def test_a_notebook_shows_a_table(traffic, page):
    result = estimate_effects(traffic.assign(test=SCRIPT), by="test")
    page.goto("about:blank")
    page.set_content(result._repr_html_())
    assert page.evaluate("[window.broken, document.scripts.length]") == [None, 0]
    assert page.locator("p").first.inner_text() == str(result).splitlines()[0]
    assert page.locator("th").all_inner_texts()[:5] == ["test", "arm", "metric", "overall lift", "share up"]
    assert page.locator("td:first-child").all_inner_texts() == [SCRIPT] * 2


def assert_labels_lie_inside(figure):
    drawn, (width, height) = figure.get_tightbbox(), figure.get_size_inches()
    inside = drawn.x0 >= 0, drawn.y0 >= 0, drawn.x1 <= width, drawn.y1 <= height
    assert inside == (True,) * 4, figure.axes[0].get_xlabel()


@pytest.mark.parametrize("scale", [1e-6, 1e-3, 1, 1e6])
def test_every_label_lies_inside_its_chart(traffic, scale):
    rows = pa.table(traffic.assign(cost=traffic["cost"] * scale))
    (section,) = LocalEngine().content(estimate_effects(rows, metrics={"cpc": "cost/clicks"})).sections
    for draw in (partial(charts.true_against_raw_lifts, threshold=0.01), *(draw for draw, _, _ in CHARTS)):
        assert_labels_lie_inside(draw(section))


@pytest.mark.parametrize("n_days", [2, 6, 9, 14, 60])
def test_the_dates_under_a_curve_are_not_cut_off(n_days):
    days = np.datetime64("2026-03-09") + np.arange(n_days)
    assert_labels_lie_inside(charts.lift_over_time(days, np.tile([0.1, 0.0, 0.2], (n_days, 1)), 0.1, "day"))
