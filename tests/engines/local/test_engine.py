from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from aurora_spark import DataError, SettingsError, estimate_effects, estimate_means
from aurora_spark.packing import pieces
from tests.support import assert_same_effects, finding, long_form

# A change to the rows, and what the error must say.
BAD_DATA = {
    "missing column": (lambda rows: rows.drop(columns="bucket"), "no column 'bucket'.*'advertiser_id'"),
    "no metric": (lambda rows: rows.drop(columns="clicks"), "no column 'clicks'"),
    "unknown control": (lambda rows: rows.replace({"arm": {"control": "a"}}), "'arm' has no control arm.*'a'"),
    "only control": (lambda rows: rows.assign(arm="control"), "'arm' holds only the control"),
    "single bucket": (lambda rows: rows.assign(bucket=3), "'bucket' has a single bucket, '3'"),
    "empty": (lambda rows: rows.head(0), "no rows.*'advertiser_id'"),
    "null unit": (
        lambda rows: rows.astype({"advertiser_id": "Int64"}).replace({"advertiser_id": {9: None}}),
        "'advertiser_id' has a null.*bucket=",
    ),
    "blank arm": (lambda rows: rows.replace({"arm": {"treatment": " "}}), "'arm' holds only the control"),
    "negative": (
        lambda rows: rows.assign(clicks=rows["clicks"].mask(rows.index == 5, -3)),
        r"'clicks' has a negative denominator \(-3\).*advertiser_id=0",
    ),
    "infinite": (
        lambda rows: rows.assign(cost=rows["cost"].mask(rows.index == 5, np.inf)),
        "'cost' has an infinite.*advertiser_id=0",
    ),
    "text": (lambda rows: rows.assign(cost="cheap"), "'cost' holds 'cheap', which is not a number"),
    "many buckets": (lambda rows: rows.assign(bucket=rows.index), "'bucket' has at least.*limit is 256"),
    "many arms": (lambda rows: rows.assign(arm=rows.index), "limit is 64"),
}


@pytest.mark.parametrize("fault", BAD_DATA)
def test_bad_data_names_the_column_and_an_example(traffic, fault):
    spoil, message = BAD_DATA[fault]
    with pytest.raises(DataError, match=message):
        estimate_effects(spoil(traffic))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"level": 95}, "between 0 and 1"),
        ({"method": "best"}, "one of auto"),
        ({"method": 3}, "scikit-learn"),
        ({"options": {"depth": 1}}, "no option 'depth'"),
        ({"method": "trimmed-mean", "options": {"trim": "half"}}, "value like 0.25"),
        ({"method": "median", "covariates": "cost"}, "does not use covariates"),
        ({"metrics": {"cpc": "cost/clicks/impressions"}}, "COLUMN/COLUMN"),
        ({"value": "cost", "metrics": {"a": "b/c"}}, "ready-made"),
        ({"run_id": " "}, "not empty"),
        ({"by": "advertiser_id"}, "two roles"),
        ({"shares": {"control": 1}}, "no planned share for 'treatment'"),
        ({"where": "hash(bucket) > 0"}, "Pass a Spark DataFrame"),
    ],
)
def test_bad_settings_name_the_remedy(traffic, settings, message):
    with pytest.raises(SettingsError, match=message):
        estimate_effects(traffic, **settings)


@pytest.mark.parametrize("z", [np.zeros(5), np.zeros((5, 1)), np.zeros((0, 4)), [[1, np.inf]], [["a", "b"]]])
def test_bad_arrays_are_refused(z):
    with pytest.raises(DataError, match=r"^z "):
        estimate_means(z)


def test_raw_columns_and_statuses_on_a_worked_example():
    cells = [
        (1, 0, "control", 10, 20), (1, 0, "treatment", 5, 15), (1, 1, "control", 10, 40), (1, 1, "treatment", 15, 75),
        (2, 0, "control", 2, 2), (2, 0, "treatment", 1, 3), (2, 1, "control", 0, 0), (2, 1, "treatment", 3, 5),
        (3, 0, "control", 4, 8),
    ]  # fmt: skip
    rows = pd.DataFrame(cells, columns=["advertiser_id", "bucket", "arm", "clicks", "cost"])
    effects = estimate_effects(rows, method="mean").effects
    np.testing.assert_array_equal(effects["raw_estimate"], [1.5, 1, np.nan])
    np.testing.assert_array_equal(effects["estimate"][:2], [1, 2])
    assert effects["control_value"].tolist() == [3, 1, 2]
    assert effects["n_replicates"].tolist() == [2, 1, 0]
    assert effects["status"].tolist() == ["ok", "sparse", "no_data"]

    few = estimate_effects(rows)
    np.testing.assert_array_equal(few.effects["estimate"], effects["raw_estimate"])
    assert set(zip(few.effects["status"], few.effects["method"], strict=True)) == {("too_few_units", "aggregate")}
    assert "Only 1 units" in few.warnings[0]


def test_a_metric_with_no_data_at_all_is_null_and_not_zero(traffic):
    for method in ("aggregate", "auto"):
        effects = estimate_effects(traffic.assign(clicks=0), method=method).effects
        assert effects.query("metric == 'cpc'")["estimate"].isna().all()


def test_row_order_split_rows_and_piece_size_change_nothing(traffic, monkeypatch):
    expected = estimate_effects(traffic).effects
    halves = traffic.assign(**{name: traffic[name] / 2 for name in ("impressions", "clicks", "cost")})
    monkeypatch.setattr(pieces, "PIECE_CELLS", 1000)
    assert_same_effects(estimate_effects(pd.concat([halves, halves]).sample(frac=1, random_state=0)).effects, expected)


@pytest.mark.parametrize("keys", [str, int])
def test_units_scattered_over_many_chunks_and_bins_come_together(traffic, monkeypatch, keys):
    rows = traffic.assign(test=traffic["advertiser_id"] % 3).astype({"advertiser_id": keys, "test": keys})
    expected = estimate_effects(rows, by="test", method="auroral")
    monkeypatch.setattr("aurora_spark.engines.local.packed.CHUNK_ROWS", 700)
    monkeypatch.setattr("aurora_spark.engines.local.regroup.PIECE_CELLS", 900)
    monkeypatch.setattr("aurora_spark.engines.local.threads.SMALLEST_SHARED", 300)
    found = estimate_effects(rows.sample(frac=1, random_state=0), by="test", method="auroral")
    assert found.n_units == expected.n_units
    assert_same_effects(found.effects, expected.effects)


def test_overlapping_fits_leave_blas_as_it_was(traffic):
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(4) as pool:
        before = [library["num_threads"] for library in threadpool_info()]
        list(pool.map(lambda _: estimate_effects(traffic, method="auroral"), range(8)))
        assert [library["num_threads"] for library in threadpool_info()] == before


def test_blocks_of_a_single_unit_change_nothing(traffic, monkeypatch):
    rows = traffic[traffic["advertiser_id"] < 250]
    expected = estimate_effects(rows, metrics={"cpc": "cost/clicks"})
    monkeypatch.setattr(pieces, "PIECE_CELLS", 1)
    found = estimate_effects(rows, metrics={"cpc": "cost/clicks"})
    assert_same_effects(found.effects, expected.effects, tolerance=1e-10)
    pd.testing.assert_frame_equal(found.diagnostics.iloc[:, 2:], expected.diagnostics.iloc[:, 2:], rtol=1e-9)


def test_groups_and_arms_are_fitted_apart(traffic):
    second = traffic.assign(cost=traffic["cost"] * 3, bucket=traffic["bucket"] % 3).replace({"arm": {"treatment": "b"}})
    third_arm = traffic[traffic["arm"] == "treatment"].assign(arm="c", cost=1.0)
    lonely = traffic[traffic["arm"] == "control"].head(1)
    rows = pd.concat([traffic.assign(test=1), third_arm.assign(test=1), second.assign(test=2), lonely.assign(test=3)])
    effects = estimate_effects(rows, by="test").effects
    for query, alone in (("test == 1 and arm == 'treatment'", traffic), ("test == 2", second)):
        assert_same_effects(effects.query(query).drop(columns="test"), estimate_effects(alone).effects)
    assert set(effects.query("test == 1")["arm"]) == {"treatment", "c"}
    assert effects.query("test == 3")["status"].tolist() == ["too_few_units"] * 2


TYPED = {
    "decimal cost": lambda rows: rows.assign(cost=rows["cost"].map(Decimal)),
    "boolean arm": lambda rows: rows.assign(arm=rows["arm"] != "control"),
    "float arm": lambda rows: rows.assign(arm=(rows["arm"] != "control") * 1.0),
    "categories": lambda rows: rows.astype({"arm": "category", "bucket": "category", "clicks": "Int64"}),
    "date bucket": lambda rows: rows.assign(bucket=pd.to_datetime(rows["bucket"], unit="D").dt.date),
    "micros": lambda rows: rows.assign(cost_micros=rows["cost"] * 1e6).drop(columns="cost"),
    "other headers": lambda rows: rows.rename(columns={"advertiser_id": "Advertiser ID", "cost": " COST "}),
    "other arm labels": lambda rows: rows.assign(
        arm=rows["arm"].mask(rows.index % 3 == 0, rows["arm"].str.upper() + " ")
    ),
}


@pytest.mark.parametrize("form", TYPED)
def test_other_types_and_spellings_give_the_same_effects(traffic, form):
    assert_same_effects(*(estimate_effects(rows).effects.assign(arm="") for rows in (TYPED[form](traffic), traffic)))


def test_column_names_may_hold_slashes(traffic):
    rows = traffic.rename(columns={"cost": "cost / day", "clicks": "a.b"})
    expected = estimate_effects(traffic, metrics={"m": "cost/clicks"}).effects
    for text in ("cost / day/a.b", "`cost / day`/`a.b`"):
        assert_same_effects(estimate_effects(rows, metrics={"m": text}).effects, expected)


def test_an_empty_value_leaves_its_row_out_of_that_metric_alone(traffic):
    gone = traffic.index % 50 == 0
    result = estimate_effects(traffic.assign(cost=traffic["cost"].mask(gone)), method="aggregate")
    zeroed = traffic.assign(cost=traffic["cost"] * ~gone, clicks=traffic["clicks"] * ~gone)
    for metric, rows in (("cpc", zeroed), ("ctr", traffic)):
        expected = estimate_effects(rows, method="aggregate").effects
        assert_same_effects(*(frame[frame["metric"] == metric] for frame in (result.effects, expected)))
    assert finding(result, "input_rows", "empty_value")["value"].item() == gone.sum()
    assert "left out" in result.warnings[0]


def test_ready_made_replicates_match_the_array_call_and_are_never_summed():
    z = np.random.default_rng(0).normal(size=(500, 1)) + np.random.default_rng(1).normal(size=(500, 5))
    z[:40, 0] = np.nan
    rows = long_form(z)
    np.testing.assert_allclose(estimate_effects(rows, value="z").effects["estimate"], estimate_means(z).estimates)
    with pytest.raises(DataError, match="several values for one unit and bucket"):
        estimate_effects(pd.concat([rows, rows.tail(1)]), value="z")
