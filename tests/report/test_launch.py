"""What a launch is worth, the chosen units, and the columns that explain who was hit."""

import numpy as np
import pytest

from aurora_spark import estimate_effects
from aurora_spark.report import candidates
from aurora_spark.simulate.ads import AdTraffic
from aurora_spark.text.number_text import as_amount
from tests.report.browser import CPC, assert_saved_matches, numbers
from tests.support import finding, unwrapped

LAUNCHED = "experiment_id == 9 and arm == '1' and metric == 'clicks'"


def amounts(row, name):
    return "{} ({} to {})".format(*(as_amount(row[f"launch_{name}{end}"]) for end in ("", "_lower", "_upper")))


def test_the_worth_is_the_scorecards_and_advises_only_a_launch(review, reader):
    result, path = review
    row, page = result.scorecard.query(LAUNCHED).iloc[0], reader.open(path).page
    for text in (page.locator(".arm.launch").inner_text(), unwrapped(result), result._repr_html_()):
        assert f"Worth: {amounts(row, 'all')} in clicks" in text
        assert f"{row['chosen_units']} chosen alone it is {amounts(row, 'chosen')}, which is better" in text
        assert all(words in text for words in ("in an auction they can", "not for the chosen alone", "may bring less"))
    others = page.locator(".arm:not(.launch) .worth")
    assert [text.split(":")[0] for text in others.all_inner_texts()] == ["Worth, which is no reason to launch"] * 4
    assert others.locator("a").count() == 0 and not any("is better" in text for text in others.all_inner_texts())
    assert "no reason to launch to them: the decision is stop" in reader.follow("experiment 9 / arm 2 / clicks").text


def test_the_card_leads_to_the_list_of_the_chosen(review, reader):
    result, path = review
    reader.open(path).follow("List the chosen advertisers")
    assert reader.focused == "The chosen advertisers" and reader.fits_the_screen
    saved = assert_saved_matches(reader.saved("chosen"), result)["advertiser_id"].astype(int)
    assert sorted(saved) == sorted(result.effects.query(f"{LAUNCHED} and chosen")["advertiser_id"])
    assert "not complete" not in reader.text and reader.download("chosen")[0] == "review_9_1_clicks_chosen.csv"
    assert reader.look_up(str(saved[0])).shown()["Chosen"][:2].tolist() == ["yes", ""]


def test_the_chart_of_the_worth_has_the_runs_curve(review, desktop):
    result, path = review
    curve = finding(result, "launch_curve").query(LAUNCHED)
    curve = curve.assign(share=curve["subject"].astype(float)).sort_values("share")
    (axes,) = result.charts("clicks", arm=1, group=9)["Worth by share launched to"].axes
    (line,) = (one for one in axes.lines if one.get_label() == "worth")
    np.testing.assert_allclose(line.get_xydata(), [[0, 0], *curve[["share", "value"]].values])
    desktop.open(path).follow("experiment 9 / arm 1 / clicks").page.get_by_text("The chart's figures").click()
    assert numbers(desktop.saved("worth")["worth_lower"]) == pytest.approx(curve["ci_lower"].to_numpy())


def test_a_ratio_has_chosen_units_and_a_list_that_is_cut_says_so(traffic, desktop, monkeypatch):
    monkeypatch.setattr(candidates, "MAX_ROWS", 300)
    result = estimate_effects(traffic, metrics=CPC, goals={"cpc": "down"})
    assert "Worth" not in desktop.open(result).text
    n_held, n_chosen = len(desktop.follow("treatment / cpc").saved("chosen")), result.effects["chosen"].sum()
    assert f"nor is its saved file: this page holds {n_held:,} of these {n_chosen:,}. The effects table" in desktop.text
    assert desktop.download("chosen")[0].endswith(f"_chosen-only-{n_held}-of-{n_chosen}.csv")


def test_columns_are_ranked_and_their_tables_follow_with_bins_in_order(desktop):
    rows = AdTraffic(1500, effects="none", large=True).tables()[0].to_pandas()
    ids, rng = rows["advertiser_id"], np.random.default_rng(0)
    columns = {name: rng.integers(3, size=1500).astype(str)[ids] for name in "abcde"}
    columns["tenure"] = rng.uniform(0, 120, 1500)[ids]
    rows["cost"] *= 1 + 0.2 * (rows["arm"] != "control") * (columns["tenure"] > 90)
    result = estimate_effects(rows.assign(**columns), metrics=CPC, explain=[*columns])
    assert "tenure" in desktop.open(result).page.locator(".card").inner_text()

    ranking = desktop.follow("treatment / cpc").saved("explained share")
    shares = finding(result, "explained_share").set_index("subject").loc[ranking["column"]]
    assert numbers(ranking["explained_share"]) == pytest.approx(shares["value"].to_numpy())
    assert ranking["shown_to_explain"].tolist() == ["yes", *["no"] * 5] and ranking["column"][0] == "tenure"
    titles = desktop.page.locator("#view :is(h3, summary)").all_inner_texts()
    assert [one for one in titles if one.startswith("By ")] == [f"By {name}" for name in (*ranking["column"], "size")]
    bins = desktop.saved("by tenure")["tenure"].tolist()
    starts = [float(one.split()[0]) for one in bins[1:]]
    assert bins[0].startswith("under") and bins[-1].endswith("or more") and starts == sorted(starts)
