"""An experiment with no units, which is an ordinary A/B test."""

import numpy as np
import pandas as pd
import pytest

from aurora_spark import DataError, SettingsError, aa_test, estimate_effects, evaluate, load_run
from aurora_spark.wording import row_with
from tests.support import assert_same_effects, fit_files, saved
from tests.warehouse.support import LOOSE, METRICS, SETTINGS, joined, run, said

GIVEN = {"metrics": METRICS | {"buyers": "count_users_if(cost > 0)/count(users)"}, "method": "auto", **LOOSE}
FIGURES = ["value", "ci_lower", "ci_upper"]


@pytest.fixture(scope="module")
def result(events, assignments):
    return run(events.drop(columns="advertiser_id"), assignments, **GIVEN)


def test_it_gets_the_overall_figures_of_a_run_with_units_and_no_warning(result, events, assignments):
    expected = run(events, assignments, **GIVEN)
    for diagnostic in ("overall_lift", "overall_effect", "trend"):
        np.testing.assert_allclose(*(said(one, diagnostic, None)[FIGURES] for one in (result, expected)))
    assert (result.warnings, result.n_units, len(said(result, "guardrail", "passed"))) == ([], 0, 3)
    assert not result.diagnostics["diagnostic"].isin(["lift_from_mix", "verdict_count", "converters"]).any()
    assert "this is an ordinary A/B test" in " ".join(result.summary()["notes"])


def test_effects_has_one_row_for_each_comparison_with_its_overall_figures(result):
    effects = result.effects.set_index(["experiment", "metric"])
    assert (len(effects), "advertiser_id" in effects, set(effects["status"])) == (12, False, {"ok"})
    for diagnostic, names in (
        ("effect", ["estimate", "ci_lower", "ci_upper"]),
        ("lift", ["lift", "lift_lower", "lift_upper"]),
    ):
        rows = said(result, f"overall_{diagnostic}", None).set_index(["experiment", "metric"])
        np.testing.assert_allclose(effects[names], rows.loc[effects.index, FIGURES])


def test_an_empty_unit_ignores_the_column_and_a_named_one_must_exist(result, events, assignments):
    for unit in ("", [], [""]):
        assert_same_effects(run(events, assignments, unit=unit, **GIVEN).effects, result.effects)
    bare = events.drop(columns="advertiser_id")
    for given in ({"unit": "advertiser_id"}, {"segments": "device"}):
        with pytest.raises(DataError, match="no column 'advertiser_id'"):
            run(bare, assignments, **given)
    for given in ({"explain": "device"}, {"attributes": events}):
        with pytest.raises(SettingsError, match="is about units"):
            run(events, assignments, unit="", **given)


def test_it_is_stored_drawn_and_checked_like_any_run(result, events, assignments, tmp_path):
    result.write(tmp_path)
    assert_same_effects((stored := load_run(tmp_path)).effects, result.effects)
    assert stored.summary()["lead"] == result.summary()["lead"]
    assert len(stored.charts("cpc", group="auction")) == 2
    with pytest.raises(SettingsError, match="has no units"):
        stored.unit(7)
    calls = aa_test(events, assignments=assignments, unit="", splits=2, **SETTINGS)
    assert (calls["splits"] == 2).all()
    with pytest.raises(SettingsError, match="Methods are scored on units"):
        evaluate(events, events, assignments=assignments, unit="", **SETTINGS)


@pytest.mark.parametrize("key", ["user", "bucket"])
def test_a_log_or_rows_of_buckets_need_no_units_either(events, assignments, key):
    log = joined(events, assignments.query("experiment == 'auction'")).assign(bucket=lambda rows: rows["user_id"] % 10)
    given = {"metrics": {"m": "cost/count(*)"}, key: {"user": "user_id", "bucket": "bucket"}[key]}
    found, expected = (estimate_effects(rows, **given) for rows in (log.drop(columns="advertiser_id"), log))
    np.testing.assert_allclose(*(said(one, "overall_lift", None)[FIGURES] for one in (found, expected)))
    assert (len(found.effects), found.warnings) == (1, [])


def test_a_metric_with_no_events_gets_a_warning_and_no_interval(events, assignments):
    found = run(events, assignments, unit="", metrics={"m": "count_if(cost < 0)/count(users)"})
    assert (found.effects["ci_lower"].isna().all(), "The metric has no events" in found.warnings[0]) == (True, True)


def test_an_error_points_to_a_row_by_no_key_that_it_lacks(tmp_path):
    rows = "1,control,2.5\n" * 50 + "2,new,#DIV/0!\n"
    path, given = saved(tmp_path, "events.csv", f"user_id,arm,cost\n{rows}".encode()), {"metrics": {"cost": "cost"}}
    with pytest.raises(DataError, match="In the row with arm='new', the column 'cost' holds '#DIV/0!'"):
        fit_files("local", path, user="user_id", **given)
    with pytest.raises(DataError, match="in the row with bucket=1, arm='new'"):
        estimate_effects(pd.DataFrame({"bucket": 1, "arm": ["control", "new"], "cost": [1, np.inf]}), **given)
    assert row_with([]) == "one row"
