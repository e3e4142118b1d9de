import numpy as np
import pandas as pd
import pytest

from aurora_spark import estimate_effects
from aurora_spark.core.bins import NumberTally
from aurora_spark.fit import batches, explaining
from aurora_spark.fit.explaining import LEARNT
from aurora_spark.methods.explaining import splines
from benchmarks import planted
from benchmarks.planted import ATTRIBUTES
from tests.fit.test_batches import assert_same_small, unlike_groups
from tests.support import assert_same_effects

RATIO = {"ratio": planted.METRICS["ratio"]}


@pytest.fixture(scope="module")
def noise():
    return planted.noises(None)["independent"](0)


def fitted(case, **given):
    return estimate_effects(case.rows, attributes=case.attributes, metrics=RATIO, **case.settings, **given)


def rows_of(result, diagnostic):
    return result.diagnostics[result.diagnostics["diagnostic"] == diagnostic]


def error(case, result):
    return np.mean((result.effects["lift"] - case.lifts[result.effects["unit"]]) ** 2)


def test_a_number_that_drives_the_lifts_ranks_first_and_its_range_is_named(noise):
    case = planted.planted(noise, 1, "x1", driven=0.5, mean=0.06)
    result = fitted(case, explain=ATTRIBUTES)
    shares = rows_of(result, "explained_share").set_index("subject")
    assert sorted(shares.index) == sorted(ATTRIBUTES)
    assert shares["value"].idxmax() == "x1" and shares.loc["x1", "value"] == pytest.approx(0.5, abs=0.15)
    assert shares.index[shares["ci_lower"] > 0].tolist() == ["x1"]

    (named,) = rows_of(result, "differing_segment").itertuples()
    edge = float(named.subject.removeprefix("x1=").removesuffix(" or more"))
    assert edge == pytest.approx(2, abs=0.4)
    assert named.value == pytest.approx(case.lifts[case.attributes["x1"] >= edge].mean(), abs=0.03)
    assert f"Units with x1 of {edge:g} or more moved apart" in result.summary()["lead"][0]

    sizes = rows_of(result, "segment_size").query("segment_column == 'x1' and subject == 'units'")
    assert len(sizes) == 10
    assert sizes["value"].iloc[-1] == (case.attributes["x1"] >= float(sizes["segment_value"].iloc[-1].split()[0])).sum()
    assert set(rows_of(result, "lift_quantile")["segment_column"].dropna()) == {"unit_size", "x1"}


def test_all_the_categories_that_were_hit_are_named_together(noise):
    result = fitted(planted.planted(noise, 2, "c2", mean=0.07), explain=["c2", "x0"])
    assert rows_of(result, "differing_segment")["subject"].tolist() == ["c2=v1 or v5"]


def test_units_with_no_value_can_be_the_ones_that_were_hit(noise):
    case = planted.planted(noise, 3, "x1", mean=0.07)
    case = case._replace(attributes=case.attributes.assign(x4=lambda a: a["x4"].where(a["x1"] <= 2)))
    assert rows_of(fitted(case, explain="x4"), "differing_segment")["subject"].tolist() == ["no x4"]


@pytest.mark.parametrize("driver", ["step, kink and category", "wave and product"])
def test_the_learner_cuts_the_error_of_a_linear_fit_and_intervals_still_hold(noise, driver):
    case = planted.planted(noise, 4, driver)
    result = fitted(case, explain=ATTRIBUTES)
    assert LEARNT in set(result.models["term"]) and explaining.PADDING not in set(result.models["term"])
    assert error(case, result) < 0.7 * error(case, fitted(case, covariates=ATTRIBUTES))
    truth = case.lifts[result.effects["unit"]]
    assert ((result.effects["lift_lower"] <= truth) & (truth <= result.effects["lift_upper"])).mean() > 0.91


def test_without_a_gain_on_held_out_data_the_fit_is_the_linear_one(noise):
    case = planted.planted(noise, 5)
    result = fitted(case, explain=ATTRIBUTES)
    assert rows_of(result, "differing_segment").empty
    assert_same_effects(result.effects, fitted(case, covariates=ATTRIBUTES).effects)


def test_noise_that_a_category_shares_explains_nothing():
    rng, n_units, named = np.random.default_rng(0), 1000, 0
    unit, bucket, arm = (index.ravel() for index in np.indices((n_units, 10, 2)))
    for _ in range(8):
        shock = rng.normal(0, 0.2, (5, 10, 2))[unit % 5, bucket, arm]
        cost = 100 * np.exp(shock + rng.normal(0, 0.1, len(unit)))
        rows = pd.DataFrame({"advertiser_id": unit, "bucket": bucket, "arm": arm, "cost": cost, "clicks": 100})
        result = estimate_effects(rows.assign(topic=(unit % 5).astype(str), age=unit % 37), explain=["topic", "age"])
        named += LEARNT in set(result.models["term"]) or (rows_of(result, "explained_share")["ci_lower"] > 0).any()
    assert named <= 1


def test_a_large_group_keeps_only_the_terms_of_the_columns_that_explain(noise, monkeypatch):
    monkeypatch.setattr(explaining, "LARGE_GROUP", 1000)
    terms = fitted(planted.planted(noise, 6, "x3"), explain=ATTRIBUTES).models.query("component == 'prior_mean'")
    assert {term.partition("=")[0] for term in terms["term"]} & set(ATTRIBUTES) - {"size", "level"} == {"x3"}


@pytest.mark.parametrize("pool", [False, True])
def test_a_batch_explains_each_group_as_it_would_alone(monkeypatch, pool):
    rows = unlike_groups().assign(
        spend=lambda t: (t["advertiser_id"] * 37 % 101).where(t["experiment_id"] != 6), same=1, none=np.nan
    )
    rows["cost"] *= 1 + 0.5 * (rows["arm"] == "treatment") * (rows["spend"] > 60) * (rows["experiment_id"] % 2)
    settings = {"by": "experiment_id", "explain": ["age", "region", "spend", "same", "none"], "run_id": "a"}
    together = estimate_effects(rows, pool=pool, **settings)
    assert 7 in set(rows_of(together, "differing_segment").query("subject.str.startswith('spend=')")["experiment_id"])
    if not pool:
        monkeypatch.setattr(batches, "BATCH_REPLICATES", 0)
        alone = estimate_effects(rows, **settings)
        assert_same_effects(together.effects, alone.effects, 1e-5)
        assert_same_small(together.diagnostics, alone.diagnostics)


def test_splines_find_two_columns_that_matter_only_together():
    rng = np.random.default_rng(0)
    codes = rng.integers(24, size=(6, 3000))
    truth = np.where((codes[1] < 12) == (codes[4] < 12), 0.5, -0.5)
    coded = splines.Coded.of(codes, np.ones(6, dtype=bool))
    terms = splines.fit(coded, truth + rng.normal(size=3000), np.ones(3000), np.zeros((1, 3000)))
    assert np.mean((sum(weight * coded.values(term) for term, weight in terms) - truth) ** 2) < 0.05


@pytest.mark.parametrize(
    ("values", "first", "last"),
    [
        (np.arange(1000) % 3 / 2, "0", "1"),
        (np.where(np.arange(1000) < 850, 0, np.arange(1000)), "under 850", None),
        (1e9 + np.arange(400), "under 1000000040", "1000000360 or more"),
        (np.arange(400) - 399.0, "under -360", "-39 or more"),
    ],
)
def test_bins_have_round_edges_and_do_not_depend_on_how_units_were_split(values, first, last):
    ids = np.arange(len(values))
    whole = NumberTally.of(ids, 1.0 * values).bins()
    in_parts = (NumberTally.of(ids[1::2], 1.0 * values[1::2]) + NumberTally.of(ids[::2], 1.0 * values[::2])).bins()
    assert whole.names == in_parts.names and whole.names[0] == first and last in (None, whole.names[-1])
    assert np.bincount(np.searchsorted(whole.edges, values, "right")).all()
