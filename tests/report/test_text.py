"""Users' text stays text, in the page and in the files that it saves."""

import numpy as np

from aurora_spark import estimate_effects, load_run
from tests.report.browser import CPC, SCRIPT, assert_saved_matches

# The page's four blocks of data, and its own script.
SCRIPTS = 5


def test_users_text_stays_text_in_every_view(engine, cli, traffic, tmp_path, phone):
    unit, segment = "<img src=x.y onerror=window.broken=1>", "</script><!--<b>"
    ids = traffic["advertiser_id"].astype(str)
    keys = {unit: SCRIPT + ids, "test": SCRIPT, segment: SCRIPT, "name": "</textarea><i>" + ids}
    traffic.assign(**keys).replace({"arm": {"treatment": SCRIPT}}).to_parquet(tmp_path / "in.parquet")
    tables = ["--engine", engine, "--output", tmp_path / "out"]
    columns = ["--unit", unit, "--by", "test", "--segment", segment, "--label", "name", "--metric", "<u>=cost"]
    columns += ["--goal", "<u>=up", "--guardrail", "<u>=-0.9"]
    estimate = ["estimate", *tables, "--input", tmp_path / "in.parquet", *columns, "--run-id", SCRIPT]
    assert cli(*estimate, "--report", tmp_path / "a.html")[0] == 0

    def is_intact():
        planted = phone.page.locator("img, i, u").count()
        return [*phone.page.evaluate("[window.broken, document.scripts.length]"), planted] == [None, SCRIPTS, 0]

    assert phone.open(tmp_path / "a.html").page.locator("h1").inner_text() == f"Effects for run {SCRIPT}"
    assert is_intact() and phone.fits_the_screen
    phone.follow(f"{SCRIPT} / {SCRIPT} / <u>").page.get_by_text("Notes and method").click()
    assert f"In test={SCRIPT}, with {SCRIPT}, <u> " in phone.text and f"By {segment}" in phone.headings
    result = load_run(tmp_path / "out")
    assert phone.page.locator("figure:visible").count() == len(result.charts()) > 5
    assert is_intact() and phone.fits_the_screen
    assert len(assert_saved_matches(phone.saved("largest"), result)) == 1500
    assert set("<>/\"'`").isdisjoint(phone.download("largest")[0])
    for query in (f"{SCRIPT}12", "</textarea><i>12"):
        assert phone.look_up(query).shown()["Unit"].tolist() == [f"{SCRIPT}12 </textarea><i>12"] and is_intact()
    assert "key or name <u>(." in phone.look_up("<u>(").text and is_intact()

    assert cli("report", *tables, "--report", tmp_path / "b.html")[0] == 0
    assert phone.open(tmp_path / "b.html").look_up(f"{SCRIPT}12").text.count("1 unit found") == 1
    status, printed = cli("report", *tables, "--run-id", "absent", "--report", tmp_path / "c.html")
    assert (status, "holds no run 'absent'" in printed) == (2, True)


def test_no_saved_cell_is_a_formula(traffic, desktop):
    formulas = ["=1+", "+cmd|", "-2+3+", "@SUM(", "\t=A", " =B", "＝C", '=HYPERLINK("x","y")']
    starts = np.array([*formulas, 'a,"b"\n=c', "広告;"])
    keys = starts[traffic["advertiser_id"] % len(starts)] + traffic["advertiser_id"].astype(str)
    rows = traffic.assign(**{"=id": keys, "name": "=" + keys, "kind": "=A1"})
    result = estimate_effects(rows, unit="=id", label="name", metrics={"@m": "cost"}, segments="kind", run_id="=r")
    saved = desktop.open(result).follow("treatment / @m").saved("largest")
    assert set(saved["'=id"]) == {"'" + key if key.startswith(tuple(formulas)) else key for key in keys}
    assert saved["label"].str.startswith("'=").all()
    assert desktop.saved("by kind").loc[0, ["run_id", "metric", "kind"]].tolist() == ["'=r", "'@m", "'=A1"]


def test_long_names_fit_the_screen_and_a_file_system(traffic, reader):
    long, ids = "広" * 300, traffic["advertiser_id"].astype(str)
    rows = traffic.assign(advertiser_id="k" * 300 + ids, name=ids + "x" * 5000, test=long, **{"s" * 200: "v" * 300})
    metrics = {"m" * 200: CPC["cpc"]}
    reader.open(
        estimate_effects(
            rows, by="test", label="name", segments="s" * 200, metrics=metrics, run_id=long, goals={"m" * 200: "up"}
        )
    )
    assert reader.fits_the_screen
    assert reader.follow(f"{long} / treatment / {'m' * 200}").fits_the_screen
    name, _ = reader.download("largest")
    assert len(name.encode()) < 255 and name.endswith("_largest.csv")
    assert reader.look_up("k" * 300 + "7").fits_the_screen and len(reader.saved()) == 1


def test_a_notebook_shows_the_lead_and_the_scorecard(traffic, desktop):
    result, page = estimate_effects(traffic.assign(test=SCRIPT), by="test", guardrails="cpc=0.5"), desktop.page
    page.set_content(result._repr_html_())
    assert page.evaluate("[window.broken, document.scripts.length]") == [None, 0]
    assert page.locator("p").first.inner_text() == result.summary()["lead"][0]
    assert page.locator("th").all_inner_texts()[:5] == ["test", "arm", "metric", "overall lift", "guardrail"]
    assert page.locator("td:first-child").all_inner_texts() == [SCRIPT] * 2


def test_the_page_works_inside_a_notebooks_frame(traffic, desktop, tmp_path):
    estimate_effects(traffic, metrics=CPC).report(tmp_path / "page.html")
    desktop.page.set_content("<iframe sandbox=allow-scripts width=1200 height=800></iframe>")
    desktop.page.locator("iframe").evaluate(
        "(frame, text) => { frame.srcdoc = text }", (tmp_path / "page.html").read_text()
    )
    frame = desktop.page.frame_locator("iframe")
    frame.get_by_role("link", name="treatment / cpc", exact=True).click()
    assert frame.locator("#view h2").inner_text() == "treatment / cpc"
    frame.locator("#query").press_sequentially("123", delay=50)
    frame.get_by_role("link", name="123", exact=True).wait_for()
    assert frame.locator("#view h2").inner_text() == "1 advertiser found"
