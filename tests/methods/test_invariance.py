"""What must not change the default's answers, on seeded traffic of several kinds."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from aurora_spark import estimate_effects
from aurora_spark.simulate.ads import AdTraffic
from aurora_spark.simulate.users import UserTraffic
from tests.support import assert_same_effects, assert_same_small_tables

IN_MONEY = ["estimate", "std_error", "ci_lower", "ci_upper", "raw_estimate", "control_value"]
few = settings(max_examples=8)


@st.composite
def traffic(draw):
    given = {"units": 600, "seed": draw(st.integers(0, 1000)), "buckets": draw(st.sampled_from([4, 10]))}
    given |= {"effects": draw(st.sampled_from(["dense", "sparse", "none"]))}
    given |= {"treated_share": draw(st.sampled_from([0.5, 0.1]))}
    return draw(st.sampled_from([AdTraffic, UserTraffic]))(**given).tables()[0].to_pandas()


@few
@given(traffic(), st.integers(0, 1000))
def test_renumbering_the_units_changes_nothing(rows, seed):
    new = np.random.default_rng(seed).permutation(600) * 7919
    plain = estimate_effects(rows, run_id="a")
    renumbered = estimate_effects(rows.assign(advertiser_id=new[rows["advertiser_id"]]), run_id="a")
    assert_same_effects(
        plain.effects.assign(advertiser_id=new[plain.effects["advertiser_id"]]), renumbered.effects, 1e-6
    )
    for table in ("models", "diagnostics"):
        assert_same_small_tables(getattr(plain, table), getattr(renumbered, table))


@few
@given(traffic(), st.sampled_from([1e-6, 0.37, 1e6]))
def test_the_metrics_scale_multiplies_the_effects_and_changes_nothing_else(rows, factor):
    scaled = estimate_effects(rows.assign(cost=rows["cost"] * factor)).effects
    scaled.loc[scaled["metric"] == "cpc", IN_MONEY] /= factor
    assert_same_effects(scaled, estimate_effects(rows).effects, 1e-6)


@few
@given(traffic())
def test_swapping_the_arms_negates_the_effects_and_inverts_the_lifts(rows):
    plain, swapped = (estimate_effects(rows, control=arm).effects for arm in ("control", "treatment"))
    # Shapes are weighed in single precision, whose rounding is large only beside an estimate near zero.
    sums = swapped[["estimate", "ci_lower", "ci_upper"]] + plain[["estimate", "ci_upper", "ci_lower"]].to_numpy()
    np.testing.assert_allclose(sums.div(plain["std_error"], axis=0), 0, atol=1e-4)
    np.testing.assert_allclose(swapped["prob_positive"], 1 - plain["prob_positive"], atol=1e-5)
    for name in ("lift", "raw_lift"):
        ours, theirs = plain[[name, f"{name}_lower"]].to_numpy(), swapped[[name, f"{name}_upper"]].to_numpy()
        usual = (ours > -0.9) & (ours < 9) & np.isfinite(theirs)
        np.testing.assert_allclose((1 + ours[usual]) * (1 + theirs[usual]), 1, 1e-4)


@few
@given(traffic(), st.integers(0, 1000))
def test_a_small_change_to_one_cell_makes_a_small_change_to_the_other_units(rows, seed):
    row = rows.sample(weights="clicks", random_state=seed).index[0]
    changed = rows.copy()
    changed.loc[row, ["cost", "clicks"]] = rows.loc[row, "cost"] * 1.002, rows.loc[row, "clicks"] * 1001 // 1000
    plain, moved = (estimate_effects(one).effects for one in (rows, changed))
    others, columns = plain["advertiser_id"] != rows.loc[row, "advertiser_id"], ["estimate", "ci_lower", "ci_upper"]
    assert (moved[columns] - plain[columns]).abs().div(plain["std_error"], axis=0)[others].max().max() < 0.1
    assert (moved["prob_beyond"] - plain["prob_beyond"])[others & (plain["prob_beyond"] > 0.5)].abs().lt(0.02).all()
