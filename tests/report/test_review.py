"""A launch review, run from the page: what is shown and saved is what the tables hold."""

import re

import numpy as np
import pytest

from aurora_spark import estimate_effects
from aurora_spark.report import quoting
from aurora_spark.simulate.ads import AdTraffic
from tests.report.browser import CPC, assert_saved_matches, assert_shows, numbers
from tests.support import finding

LIFTS, OWN_LIFTS = (["lift", "lift_lower", "lift_upper"], ["raw_lift", "raw_lift_lower", "raw_lift_upper"])
FIGURE = ["value", "ci_lower", "ci_upper"]
# A finger needs this many pixels.
TARGET = 44


def whole(result, diagnostic):
    return finding(result, diagnostic).query("segment_column.isna()")


def assert_follows_the_rule_for_quoting(shown, rows):
    sides = rows["verdict"].map({"up": 1, "down": -1}).fillna(0).to_numpy()
    chosen = quoting.choose({name: rows[name].to_numpy() for name in LIFTS + OWN_LIFTS}, sides)
    is_precise = chosen["is_precise"] > 0
    assert (shown["Own lift"] != "too noisy").tolist() == is_precise.tolist()
    assert_shows(shown["Own lift"][is_precise], rows[OWN_LIFTS][is_precise])
    assert shown["To quote"].str.startswith("own lift").tolist() == (chosen["quote"] == 1).tolist()
    assert shown["To quote"].str.contains("disagree").tolist() == (chosen["disagree"] > 0).tolist()


def with_page(result, tmp_path_factory):
    result.report(path := tmp_path_factory.mktemp("report") / "page.html")
    assert path.stat().st_size < 10**7
    return result, path


@pytest.fixture(scope="module")
def many_units(tmp_path_factory):
    rows = AdTraffic(50_000, seed=3).tables()[0].to_pandas()
    rows["name"] = "Shop no. " + (3 * rows["advertiser_id"] + 100_000).astype(str)
    return with_page(estimate_effects(rows, label="name", run_id="week 2"), tmp_path_factory)


@pytest.fixture(scope="module")
def many_experiments(tmp_path_factory):
    rows = AdTraffic(5000, experiments=50, large=True).tables()[0].to_pandas()
    rows.loc[(rows["experiment_id"] == 37) & (rows["arm"] != "control"), "cost"] *= 1.5
    return with_page(estimate_effects(rows, by="experiment_id", guardrails={"cpc": 0.1}), tmp_path_factory)


@pytest.fixture(scope="module")
def segmented(traffic, tmp_path_factory):
    ids = traffic["advertiser_id"]
    rows = traffic.assign(country=np.array(["a", "b", "c"])[ids % 3], bidding=np.array(["x", "y", "z"])[ids // 3 % 3])
    rows.loc[(rows["country"] == "c") & (rows["arm"] != "control"), "cost"] *= 1.3
    metrics = CPC | {"spend": "cost"}
    return with_page(estimate_effects(rows, metrics=metrics, explain=["bidding", "country"]), tmp_path_factory)


def test_every_one_of_50_000_units_is_on_the_page(many_units, reader):
    result, path = many_units
    reader.open(path).follow("treatment / ctr")
    name, _ = reader.download("largest")
    assert name == "week-2_treatment_ctr_largest.csv"
    rows = assert_saved_matches(reader.saved("largest"), result)
    assert rows["advertiser_id"].nunique() == result.n_units > 49_900 and rows["unit_size"].is_monotonic_decreasing
    assert_shows(reader.shown("largest")["Pooled lift"], rows[LIFTS][:10])
    assert_follows_the_rule_for_quoting(reader.shown("largest"), rows[:10])

    called = assert_saved_matches(reader.saved("called"), result)
    assert len(called) == len(result.effects.query("metric == 'ctr' and verdict in ('up', 'down')")) > 10
    assert_follows_the_rule_for_quoting(reader.shown("called"), called[:10])
    assert called["prob_beyond"].diff().max() < 1e-8
    assert reader.fits_the_screen and "To stay small" not in reader.text


def test_the_lookup_takes_exact_keys_names_and_lists(many_units, reader):
    result, path = many_units
    reader.open(path)
    for query, keys in {
        "6540": [6540],
        " shop NO. 100369 ": [123],
        "100369": [123],
        "7, 49999;12,5 6": [7, 49999, 12, 5, 6],
        "9\r\nShop no. 100003\n\n9\n777777\n": [9, 1],
    }.items():
        rows = assert_saved_matches(reader.look_up(query).saved(), result)
        assert [*zip(rows["advertiser_id"], rows["metric"], strict=True)] == [
            (str(key), metric) for key in keys for metric in ("cpc", "ctr")
        ]
        assert_shows(reader.shown()["Pooled lift"], rows[LIFTS])
        assert_follows_the_rule_for_quoting(reader.shown(), rows)
    assert "No advertiser on this page has the key or name 777777." in reader.text and reader.fits_the_screen

    largest = result.effects.query("metric == 'cpc'").nlargest(10, "unit_size")["advertiser_id"].astype(str)
    assert reader.follow("The ten largest advertisers").saved()["advertiser_id"].unique().tolist() == largest.tolist()
    assert reader.back().page.input_value("#query").startswith("9\n") and len(reader.saved()) == 4
    assert reader.back().page.input_value("#query") == "" and reader.text.startswith("Results")


def test_a_list_of_hundreds_is_looked_up_whole(many_units, desktop):
    keys = many_units[0].effects["advertiser_id"].astype(str).unique()[::150].tolist()
    assert desktop.open(many_units[1]).look_up("\n".join(keys)).saved()["advertiser_id"].unique().tolist() == keys


def test_a_list_filters_sorts_and_prints_short(many_units, desktop):
    result, path = many_units
    desktop.open(path).follow("treatment / cpc")
    assert len(re.findall(rb"/Type\s*/Page\b", desktop.page.pdf())) < 6
    table = desktop.table("largest")
    for order in ("descending", "ascending"):
        desktop.sort("largest", "Pooled lift", order)
        lifts = result.effects.query("metric == 'cpc'").sort_values("lift", ascending=order == "ascending")
        assert_shows(desktop.shown("largest")["Pooled lift"], lifts[LIFTS][:10])

    table.locator("textarea").fill("6540")
    assert desktop.saved("largest")["advertiser_id"].tolist() == ["6540"]
    assert table.locator("output").inner_text() == f"1 of {result.n_units:,} rows"
    table.locator("textarea").fill("DOWN")
    assert len(desktop.saved("largest")) == (lifts["verdict"] == "down").sum() > 0


def test_every_one_of_50_experiments_is_on_the_scorecard_and_has_details(many_experiments, reader):
    result, path = many_experiments
    saved, shown = reader.open(path).saved(), reader.shown()
    keys = [*zip(saved["experiment_id"].astype(int), saved["metric"], strict=True)]
    lifts, guardrails = (
        whole(result, one).set_index(["experiment_id", "metric"]) for one in ("overall_lift", "guardrail")
    )
    assert sorted(keys) == sorted(lifts.index) and len(keys) == 100
    assert_shows(shown["Overall lift"], lifts.loc[keys, FIGURE])
    assert numbers(saved["overall_lift_upper"]) == pytest.approx(lifts.loc[keys, "ci_upper"].to_numpy())
    assert saved["guardrail"].tolist() == guardrails["subject"].reindex(keys).fillna("").tolist()
    assert (keys[0], shown["Guardrail"][0]) == ((37, "cpc"), "failed limit +10%") and reader.fits_the_screen

    sentences = {one["scope"]: one["sentence"] for one in result.summary()["answers"]}
    assert reader.page.evaluate("async () => (await loadDetails()).length") == 100
    links = reader.table().locator("a").evaluate_all("links => links.map(link => link.hash)")
    for (experiment, metric), address in [*zip(keys, links, strict=True)][::9]:
        reader.page.evaluate("address => { location.hash = address }", address)
        first, later = reader.settle().page.locator("#view :is(.answer, .answer + details p)").all_text_contents()
        assert f"{first} {later}" == sentences[f"experiment_id={experiment}, treatment, {metric}"]
    rows = assert_saved_matches(reader.saved("largest"), result)
    assert set(rows["experiment_id"]) == {str(keys[-1][0])} and len(rows) == 100

    reader.follow("← Overview").table().locator("textarea").fill("3 cpc")
    assert reader.shown()["Comparison"].tolist() == ["experiment 3 / treatment / cpc"]


def test_details_say_why_the_lift_moved(segmented, desktop):
    result, path = segmented
    desktop.open(path).follow("treatment / cpc")
    for name in ("rate", "mix"):
        (value,) = whole(result, f"lift_from_{name}")["value"]
        assert float(re.search(rf"{name.title()}: (\S+) points", desktop.text)[1]) == pytest.approx(
            100 * value, abs=0.05
        )
    rows, effects = assert_saved_matches(desktop.saved("contributors"), result), result.effects.query("metric == 'cpc'")
    assert rows["contribution"].abs().tolist() == effects["contribution"].abs().nlargest(10).tolist()

    own = effects["raw_estimate"] / effects["control_value"].where(effects["control_value"] > 0)
    percentiles = numbers(desktop.saved("percentiles")["raw_lift"])
    assert percentiles == pytest.approx(own.quantile([0.1, 0.25, 0.5, 0.75, 0.9]).to_numpy())
    assert "true" not in desktop.text.lower().split()

    desktop.follow("treatment / spend")
    assert "Rate:" not in desktop.text and desktop.shown("largest")["In control"][0].endswith("scaled to all traffic")


def test_segments_that_differ_most_come_first_with_the_typical_lift(segmented, reader):
    result, path = segmented
    reader.open(path).follow("treatment / cpc")
    assert next(one for one in reader.headings if one.startswith("By ")) == "By country"
    shown = reader.shown("by country")
    assert [*shown.columns[:3], shown["country"][0]] == ["country", "Typical advertiser", "Overall lift", "c"]
    medians = finding(result, "lift_quantile", "0.5").query("metric == 'cpc' and segment_column == 'country'")
    assert_shows(shown["Typical advertiser"], medians.set_index("segment_value").loc[shown["country"], FIGURE])

    reader.sort("by size", "Fifth", "descending")
    fifths = reader.shown("by size")["Fifth"].str.split(",").str[0]
    assert fifths.tolist() == ["largest", "fourth", "middle", "second", "smallest"]
    heights = reader.page.locator("th button:visible, select:visible").evaluate_all(
        "all => all.map(a => a.offsetHeight)"
    )
    assert min(heights) >= TARGET


def test_warnings_are_on_the_scorecard_and_in_the_details(traffic, reader):
    uneven = traffic.assign(impressions=traffic["impressions"] * (1 + (traffic["arm"] == "control")))
    reader.open(estimate_effects(uneven, metrics=CPC, method="median"))
    assert reader.shown()["Warnings"].tolist() == ["traffic split"] and "planned split" in reader.text
    assert "planned split" in reader.follow("treatment / cpc").page.locator("p.warning:visible").first.inner_text()


def test_a_run_with_no_verdicts_and_no_arms_can_be_reviewed(traffic, reader):
    rows = traffic.query("arm == 'control'").assign(shard=traffic["advertiser_id"] % 2)
    result = estimate_effects(rows, value="cost", unit=["advertiser_id", "shard"], method="auroral")
    reader.open(result).follow("cost")
    assert reader.headings == ["The largest units", "Largest effects"] and reader.fits_the_screen
    rows = assert_saved_matches(reader.saved("largest effects"), result)
    assert rows["estimate"].abs().tolist() == result.effects["estimate"].abs().nlargest(10).tolist()
    rows = assert_saved_matches(reader.look_up("7\t1\n8, 0\n9,0").saved(), result)
    assert rows["advertiser_id"].tolist() == ["7", "8"]
