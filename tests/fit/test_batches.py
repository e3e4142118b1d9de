import numpy as np
import pandas as pd
import pytest

from aurora_spark import SettingsError, estimate_effects
from aurora_spark.fit import batches, scans
from aurora_spark.simulate import paper
from aurora_spark.simulate.ads import AdTraffic
from aurora_spark.simulate.users import UserTraffic
from benchmarks import datasets
from tests.support import assert_same_effects, finding, long_form

CPC = {"cpc": "cost/clicks"}


def unlike_groups():
    """They differ in their effects, their scale, their buckets, and in whether they can be fitted at all."""
    rows = AdTraffic(2700, experiments=9, effects="heavy").tables()[0].to_pandas()
    test, unit = rows["experiment_id"], rows["advertiser_id"]
    rows["cost"] = np.select(
        [test == 1, test == 2, test == 3], [-rows["cost"], rows["cost"] - rows["clicks"], 0], rows["cost"]
    )
    kept = ~((test == 4) & (unit % 300 > 4)) & ~((test == 5) & (rows["bucket"] == 3))
    return rows.assign(age=unit % 7, region=np.where(unit % 20, unit % 2, test + 2))[kept]


def assert_same_small(left, right):
    left, right = (one.drop(columns=["fit_id"]).reset_index(drop=True) for one in (left, right))
    pd.testing.assert_frame_equal(left, right, rtol=1e-4, atol=1e-6)


def test_a_batch_gives_each_group_what_it_would_get_alone(monkeypatch):
    rows, settings = unlike_groups(), {"by": "experiment_id", "covariates": "age", "segments": "region", "run_id": "a"}
    monkeypatch.setattr(scans, "block_size", lambda n_buckets: 500)
    monkeypatch.setattr(batches, "block_size", lambda n_buckets: 700)
    together = estimate_effects(rows, **settings)
    monkeypatch.setattr(batches, "BATCH_REPLICATES", 0)
    alone = estimate_effects(rows, **settings)
    assert set(together.effects["status"]) >= {"ok", "too_few_units", "unknown_noise"}
    assert_same_effects(together.effects, alone.effects, 1e-5)
    pd.testing.assert_frame_equal(*(one.effects[["advertiser_id", "metric"]] for one in (together, alone)))
    assert_same_small(together.diagnostics, alone.diagnostics)


def test_a_small_group_gets_auroral_where_its_noise_calls_for_it():
    draws = paper.pareto(5.0, units=400), paper.homoskedastic("normal", "normal", 1.0, units=400, replicates=20)
    rows = pd.concat(long_form(draw.z).assign(test=test) for test, draw in enumerate(draws))
    blend = estimate_effects(rows, value="z", by="test").models.query(
        "component == 'blend' and term == 'auroral-pooled'"
    )
    assert blend["test"].tolist() == [0] and blend["value"].item() > 0.5


def error(case, **settings):
    rows = estimate_effects(case.rows, metrics=CPC, **settings).effects.merge(case.truth)
    return ((rows["lift"] - rows["truth_lift"]) ** 2).mean()


def test_pooled_groups_that_are_alike_do_nearly_as_well_as_one():
    case = datasets.ads(0, units=3000, experiments=150, large=True)
    pooled, apart = (error(case, by="experiment_id", pool=pool) for pool in (True, False))
    assert pooled < 1.1 * error(case) < apart


def test_groups_with_no_effect_stay_quiet_when_pooled_with_groups_that_have_one():
    live, null = (datasets.ads(seed, units=3000, effects=shape).rows for seed, shape in enumerate(("dense", "none")))
    rows = pd.concat([live, null.assign(advertiser_id=null["advertiser_id"] + 3000)])
    effects = estimate_effects(rows.assign(test=rows["advertiser_id"] // 200), by="test", pool=True).effects
    has_calls = effects["verdict"].isin(["up", "down"]).groupby([effects["test"], effects["metric"]]).any()
    assert has_calls.loc[15:].mean() <= 0.1 and has_calls.loc[:14].mean() > 0.9


def test_pooling_serves_groups_that_are_too_small_alone_and_those_with_an_earlier_period():
    result = estimate_effects(
        datasets.ads(0, units=600, experiments=120, large=True).rows, by="experiment_id", pool=True
    )
    assert (result.effects["status"] == "ok").all() and result.effects["lift_lower"].notna().all()
    log = UserTraffic(units=300, users=3000, experiments=3).events()[0].to_pandas()
    before = log.assign(cost=log["cost"] * np.random.default_rng(0).lognormal(size=len(log)))
    result = estimate_effects(log, before=before, user="user_id", by="experiment_id", pool=True, metrics=CPC)
    assert len(finding(result, "before", "units_matched")) == 3 and result.effects["estimate"].notna().all()


@pytest.mark.parametrize(
    "given", [{}, {"by": "bucket", "method": "auroral"}, {"by": "bucket", "target": "variance"}, {"pool": "no"}]
)
def test_pooling_that_could_do_nothing_is_refused(traffic, given):
    with pytest.raises(SettingsError, match="`pool=`"):
        estimate_effects(traffic, **{"pool": True} | given)
