from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

from aurora_spark import DataError, SettingsError, estimate_effects
from aurora_spark.core.block import ratio
from aurora_spark.core.passes import Pass
from aurora_spark.lifts.rollup import segments
from aurora_spark.methods.base import LiftModel, Lifts, Method, Prediction, Uncertainty
from aurora_spark.simulate.ads import AdTraffic
from aurora_spark.simulate.users import UserTraffic
from tests.support import assert_same_effects, finding, long_form, unwrapped

CTR = {"ctr": "clicks/impressions"}


def figures(result, diagnostic, column=None):
    """By segment value and subject, with "" for none."""
    rows = finding(result, diagnostic).fillna({"subject": "", "segment_column": "", "segment_value": ""})
    return rows[rows["segment_column"] == (column or "")].set_index(["segment_value", "subject"])


@pytest.fixture(scope="module")
def regions():
    """The north's click rates move, the south's do not, and a few advertisers have no region."""
    parts = [
        AdTraffic(3000, effects=shape, seed=seed).tables(lifts=True) for seed, shape in enumerate(("dense", "none"))
    ]
    (north, truth), (south, _) = ((rows.to_pandas(), truth.to_pandas()) for rows, truth in parts)
    south["advertiser_id"] += 3000
    rows = pd.concat([north.assign(region="north"), south.assign(region="south")], ignore_index=True)
    rows.loc[rows["advertiser_id"] >= 5990, "region"] = None
    result = estimate_effects(rows, metrics=CTR, segments="region")
    effects = result.effects.join(rows.groupby("advertiser_id")["region"].first().fillna(""), on="advertiser_id")
    return rows, result, effects, truth.query("metric == 'ctr'")["truth_lift"]


def test_counts_and_totals_are_those_of_the_effects_table(regions):
    rows, result, effects, _ = regions
    limits = figures(result, "segment_size", "unit_size").xs("limit", level=1)["value"]
    fifth = (np.searchsorted(limits, effects["unit_size"]) + 1).astype(str)
    for column, values in ((None, np.full(len(effects), "")), ("region", effects["region"]), ("unit_size", fifth)):
        counts = figures(result, "verdict_count", column)["value"]
        assert counts[counts > 0].to_dict() == effects.groupby([values, "verdict"]).size().to_dict()
        totals = (effects["estimate"] * effects["unit_size"]).groupby([values, effects["verdict"]]).sum()
        called = figures(result, "called_effect", column)["value"]
        assert called.to_dict() == pytest.approx(totals.drop(["within", "unclear"], level=1, errors="ignore").to_dict())
    assert pd.Series(fifth).value_counts(normalize=True).between(0.19, 0.21).all()

    sums = rows.fillna({"region": ""}).groupby(["region", "arm"])[["clicks", "impressions"]].sum()
    rates = (sums["clicks"] / sums["impressions"]).unstack()
    found = figures(result, "overall_lift", "region").droplevel(1)["value"]
    assert found.to_dict() == pytest.approx((rates["treatment"] / rates["control"] - 1).to_dict())


def test_each_segment_gets_its_own_answer(regions):
    _, result, _, north = regions
    shares, differ = figures(result, "share_of_units", "region"), figures(result, "prob_effects_differ", "region")
    assert shares.loc[("north", "up"), "ci_lower"] < (north > 0.01).mean() < shares.loc[("north", "up"), "ci_upper"]
    assert shares.loc[("north", "up"), "ci_lower"] > 0.3 > shares.loc[("south", "up"), "ci_upper"]
    assert differ["value"].round().to_dict() == {("north", ""): 1, ("south", ""): 0}
    assert figures(result, "segment_size", "region").loc[("", "units"), "value"] == 10


def test_segments_change_no_unit(regions):
    rows, result, _, _ = regions
    assert_same_effects(result.effects, estimate_effects(rows, metrics=CTR).effects)


def test_quantiles_are_those_of_the_true_lifts_and_not_of_the_estimates():
    rows, truth = (table.to_pandas() for table in AdTraffic(20_000, seed=3).tables(lifts=True))
    result, true = estimate_effects(rows, metrics=CTR), truth.query("metric == 'ctr'")["truth_lift"]
    found = figures(result, "lift_quantile").loc[""]
    assert found["value"].to_numpy() == pytest.approx(true.quantile(found.index.astype(float)), abs=0.025)
    assert figures(result, "lift_sd")["value"].item() == pytest.approx(true.std(), rel=0.15)
    assert result.effects["lift"].std() < 0.6 * true.std()


def test_the_order_of_rows_changes_nothing(regions):
    rows, result, _, _ = regions
    again = estimate_effects(rows.sample(frac=1, random_state=0), metrics=CTR, segments="region")
    columns = ["value", "ci_lower", "ci_upper"]
    pd.testing.assert_frame_equal(again.diagnostics[columns], result.diagnostics[columns], rtol=1e-6)


def test_the_rarest_of_many_values_are_merged(traffic, monkeypatch):
    monkeypatch.setattr(segments, "MAX_VALUES", 3)
    rows = traffic.assign(
        shop=np.where(traffic["advertiser_id"] < 900, traffic["advertiser_id"] % 3, traffic["advertiser_id"])
    )
    result = estimate_effects(rows, metrics=CTR, segments="shop")
    units = figures(result, "segment_size", "shop").xs("units", level=1)["value"]
    assert (list(units.index), units.sum()) == (["0", "1", "2", segments.OTHERS], result.n_units)
    assert finding(result, "input", "merged_segments")["value"].item() == units.iloc[-1]


def test_a_segment_may_be_a_key_or_a_covariate_too(traffic):
    rows = traffic.assign(age=traffic["advertiser_id"] % 4, test=traffic["advertiser_id"] % 2)
    result = estimate_effects(rows, metrics=CTR, by="test", covariates="age", segments=["age", "test"])
    sizes = finding(result, "segment_size", "units").query("segment_column != 'unit_size' and test == 1")
    assert sizes[["segment_column", "segment_value"]].to_numpy().tolist() == [["age", "1"], ["age", "3"], ["test", "1"]]


def test_a_method_with_no_intervals_still_gives_overall_lifts(regions):
    rows, usual, _, _ = regions
    result = estimate_effects(rows, metrics=CTR, segments="region", method="auroral")
    assert result.effects.loc[:, "lift":"verdict"].isna().all(axis=None)
    assert finding(result, "share_of_units").empty
    assert finding(result, "overall_lift")["value"].tolist() == finding(usual, "overall_lift")["value"].tolist()


def test_a_total_from_a_log_with_an_earlier_period():
    log, truth = (table.to_pandas() for table in UserTraffic(units=2000, users=500_000, seed=3).events())
    before = UserTraffic(units=2000, users=500_000, seed=3, effects="none").events()[0].to_pandas()
    log["odd"] = log["advertiser_id"] % 2 == 1
    result = estimate_effects(log, before=before, user="user_id", metrics={"spend": "cost"}, segments="odd")
    called = result.effects.query("verdict == 'up'").merge(truth)
    total = figures(result, "called_effect").loc[("", "up")]
    assert total["value"] == pytest.approx(called["estimate"].sum())
    assert total["ci_lower"] < called["truth"].sum() < total["ci_upper"]
    assert set(figures(result, "overall_lift", "odd").droplevel(1).index) == {"false", "true"}


def test_unusable_segments_are_refused(traffic):
    with pytest.raises(DataError, match=r"'day' varies within a unit.*A segment describes a unit"):
        estimate_effects(traffic.assign(day=traffic["bucket"]), segments="day")
    with pytest.raises(DataError, match="'regoin'"):
        estimate_effects(traffic, segments="regoin")
    with pytest.raises(SettingsError, match="always rolled up by fifths"):
        estimate_effects(traffic.assign(unit_size=1), segments="unit_size")
    with pytest.raises(SettingsError, match="no control level"):
        estimate_effects(long_form(np.ones((20, 3))).assign(region="a"), value="z", segments="region")


@pytest.fixture(scope="module")
def travel():
    """A sixth of the advertisers lose a fifth of their clicks."""
    rows = AdTraffic(3000, effects="none", large=True).tables()[0].to_pandas()
    hurt = rows["advertiser_id"] % 6 == 0
    kept = np.random.default_rng(0).binomial(rows["clicks"], np.where(hurt & (rows["arm"] == "treatment"), 0.8, 1))
    return rows.assign(clicks=kept, vertical=np.where(hurt, "travel", "other"), test=rows["advertiser_id"] // 1000)


def test_the_lead_names_a_segment_that_differs_and_says_if_the_estimates_do_not_know_of_it(travel):
    alone, known = (
        estimate_effects(travel, metrics=CTR, segments="vertical", covariates=given) for given in (None, "vertical")
    )
    for result, unknown in ((alone, True), (known, False)):
        (lead,) = result.summary()["lead"]
        assert "Advertisers with vertical=travel moved apart from the rest: -20." in lead or "rest: -19." in lead
        assert ("do not know of this. Give 'vertical' in `covariates=`" in lead) == unknown and "other" not in lead
    many = estimate_effects(travel, metrics=CTR, segments="vertical", by="test")
    assert "vertical=travel in test 1 and vertical=travel in test 2. Their estimates" in many.summary()["lead"][0]


@pytest.mark.parametrize(
    ("lifts", "named"),
    [
        ({"manual": 0, "automatic": 0.2}, ["kind=automatic"]),
        ({"manual": -0.1, "automatic": 0.2}, ["kind=manual"]),
        ({"manual": 0} | dict.fromkeys("abcdefghijklmnopqrst", 0.2), ["kind!=manual"]),
    ],
)
def test_the_lead_names_the_units_that_moved(travel, lifts, named):
    ids, others = travel["advertiser_id"], np.array([*lifts][1:])
    kind = pd.Series(np.where(ids % 20 == 1, "manual", others[ids // 20 % len(others)]))
    rows = travel.assign(kind=kind, cost=travel["impressions"] * (1 + kind.map(lifts) * (travel["arm"] != "control")))
    rows["cost"] *= np.random.default_rng(0).lognormal(0, 0.05, len(rows))
    result = estimate_effects(rows, metrics={"cpm": "cost/impressions"}, segments="kind")
    assert finding(result, "differing_segment")["subject"].tolist() == named
    assert f"with {named[0]} moved apart from the rest: {'-' if 'kind=m' in named[0] else '+'}" in unwrapped(result)


def test_segments_that_are_drawn_at_random_are_seldom_named():
    rows = AdTraffic(20_000, experiments=40, effects="heavy").tables()[0].to_pandas()
    result = estimate_effects(rows.assign(shop=rows["advertiser_id"] % 7), by="experiment_id", segments="shop")
    assert len(finding(result, "differing_segment")) <= 3


def test_the_run_counts_the_largest_units_whose_own_interval_excludes_their_lift(regions):
    _, result, effects, _ = regions
    largest = effects.nlargest(20, "unit_size")
    outside = (~largest["lift"].between(largest["raw_lift_lower"], largest["raw_lift_upper"])).sum()
    assert figures(result, "largest_units").loc["", "value"].to_dict() == {"compared": 20, "disagreeing": outside}
    assert f"The own data of {outside} of the 20 largest advertisers disagree" in str(result.summary())


@dataclass(frozen=True)
class Unshrunk(LiftModel):
    """A model of a user's own, which knows nothing of the group axis."""

    def predict(self, block):
        return Prediction(block.aggregate, Uncertainty(*np.ones((4, len(block)))))

    def predict_lifts(self, block, threshold):
        lift = block.aggregate / ratio(*block.totals)[0]
        return self.predict(block), Lifts(lift, lift, lift, 1.0 * (abs(lift) > threshold), lift * 0 + 1, lift == lift)

    def draw_lifts(self, block, n_draws, rng):
        return np.tile(self.predict_lifts(block, 0)[1].lift, (n_draws, 1))

    def refitted(self, block):
        return self if len(block) > 1000 else None

    def chance_of_differing(self):
        return 0.25


class OwnLifts(Method):
    gives_lifts = True

    def fit(self, problem):
        yield Pass(len)
        return Unshrunk()


def test_a_lift_model_of_ones_own_is_rolled_up(travel):
    result = estimate_effects(travel, metrics=CTR, segments="vertical", method=OwnLifts)
    share = (result.effects["lift"] < -0.01).mean()
    assert figures(result, "share_of_units").loc[("", "down"), "value"] == pytest.approx(share)
    assert figures(result, "prob_effects_differ", "vertical")["value"].to_dict() == {("other", ""): 0.25}
