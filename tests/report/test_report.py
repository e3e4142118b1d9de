import shutil

import pyarrow as pa
import pytest
from playwright.sync_api import sync_playwright

from aurora_spark import estimate_effects
from aurora_spark.local.engine import LocalEngine
from aurora_spark.report.page import CHARTS

SCRIPT = "<script>window.broken=1</script>\"'`/広告"


@pytest.fixture(scope="module")
def page():
    if not (path := next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)):
        pytest.skip("no Chromium is on the PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=["--disable-quic"])
        yield browser.new_page(viewport={"width": 420, "height": 900})
        browser.close()


def test_the_report_in_a_browser(engine, cli, traffic, tmp_path, page):
    unit = "<img src=x onerror=window.broken=1>"
    rows = traffic.assign(**{unit: SCRIPT + traffic["advertiser_id"].astype(str)}, test=SCRIPT)
    rows.loc[rows["arm"] == "control", "impressions"] *= 2
    rows.replace({"arm": {"treatment": SCRIPT}}).to_parquet(tmp_path / "in.parquet")
    common = [
        "estimate",
        "--engine",
        engine,
        "--input",
        tmp_path / "in.parquet",
        "--output",
        tmp_path / "out",
        "--unit",
        unit,
        "--by",
        "test",
    ]
    assert cli(*common, "--run-id", SCRIPT, "--report", tmp_path / "a.html")[0] == 0

    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto((tmp_path / "a.html").as_uri())
    assert [url for url in requests if not url.startswith("data:")] == [page.url]
    assert page.evaluate("[window.broken, document.scripts.length]") == [None, 0]
    assert page.locator("h1").inner_text() == f"Effects for run {SCRIPT}"
    assert page.locator("section h2").first.inner_text() == f"test={SCRIPT}, {SCRIPT}, cpc"
    assert page.locator(".effects th").first.inner_text() == unit
    assert page.locator(".effects td").first.inner_text().startswith(SCRIPT)
    assert "planned split" in page.locator(".warning").first.inner_text()
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 10
    assert page.locator("h3").count() == page.locator(".how").count() == 15
    assert page.evaluate("document.documentElement.scrollWidth") <= 420

    assert cli(*common, "--run-id", "0 later", "--method", "median")[0] == 0
    assert cli("report", "--engine", engine, "--output", tmp_path / "out", "--report", tmp_path / "b.html")[0] == 0
    page.goto((tmp_path / "b.html").as_uri())
    assert page.locator("h1").inner_text() == "Effects for run 0 later"
    status, printed = cli(
        "report",
        "--engine",
        engine,
        "--output",
        tmp_path / "out",
        "--run-id",
        "absent",
        "--report",
        tmp_path / "c.html",
    )
    assert (status, "'0 later'" in printed) == (2, True)


@pytest.mark.parametrize("scale", [1e-6, 1e-3, 1, 1e6])
def test_every_label_lies_inside_its_chart(traffic, scale):
    rows = pa.table(traffic.assign(cost=traffic["cost"] * scale))
    (section,) = LocalEngine().content(estimate_effects(rows, metrics={"cpc": "cost/clicks"})).sections
    for draw, title, _ in CHARTS:
        figure = draw(section)
        drawn, (width, height) = figure.get_tightbbox(), figure.get_size_inches()
        assert (drawn.x0 >= 0, drawn.y0 >= 0, drawn.x1 <= width, drawn.y1 <= height) == (True,) * 4, title
