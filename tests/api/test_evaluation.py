import numpy as np
import pytest

from aurora_spark import DataError, SettingsError, estimate_means, evaluate
from tests.support import long_form


def periods(seed):
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=(400, 1))
    return truth + rng.normal(0, 2, (400, 4)), truth + rng.normal(0, 1, (400, 4))


def scores(seed):
    return evaluate(*map(long_form, periods(seed)), value="z", methods=["ccl"]).set_index("method")


def test_the_change_is_the_papers():
    z, later = periods(0)
    errors = [
        np.mean((found - later.mean(axis=1)) ** 2) for found in (estimate_means(z, "ccl").estimates, z.mean(axis=1))
    ]
    assert scores(0)["percent_change"].to_dict() == {
        "aggregate": 0,
        "ccl": pytest.approx(100 * (errors[0] / errors[1] - 1)),
    }


def test_its_standard_error_is_its_spread_over_repeats():
    repeats = np.array([scores(seed).loc["ccl", ["percent_change", "std_error"]] for seed in range(40)], dtype=float)
    assert repeats[:, 1].mean() == pytest.approx(repeats[:, 0].std(), rel=0.3)


def test_periods_that_share_no_unit_are_refused():
    first, second = map(long_form, periods(0))
    with pytest.raises(DataError, match="both periods"):
        evaluate(first, second.assign(advertiser_id=second["advertiser_id"] + 1000), value="z", methods=[])


@pytest.mark.parametrize(("given", "scored"), [({}, ["median"]), ({"methods": ["ccl"]}, ["ccl", "median"])])
def test_a_method_named_as_in_estimate_effects_is_scored(given, scored):
    found = evaluate(*map(long_form, periods(0)), value="z", method="median", **given)
    assert found["method"].tolist() == ["aggregate", *scored]


def test_an_option_reaches_the_methods_that_have_it_and_a_misspelt_one_is_refused():
    frames, methods = list(map(long_form, periods(0))), ["mean", "trimmed-mean"]
    errors = evaluate(*frames, value="z", methods=methods, options={"trim": 0.0}).set_index("method")["mse"]
    assert errors["trimmed-mean"] == pytest.approx(errors["mean"])
    with pytest.raises(SettingsError, match=r"'trimm'.*trim"):
        evaluate(*frames, value="z", methods=methods, options={"trimm": 0.0})
