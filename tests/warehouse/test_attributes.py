import pandas as pd
import pytest

from aurora_spark import DataError, estimate_effects
from tests.support import assert_same_effects, assert_same_small_tables
from tests.warehouse.support import run, said


@pytest.fixture(scope="module")
def described(traffic):
    units = traffic[["advertiser_id"]].drop_duplicates()
    return units.assign(kind=units["advertiser_id"].mod(3).map(dict(enumerate("abc"))), age=units["advertiser_id"] % 7)


@pytest.mark.parametrize("key", [int, str, float])
def test_attributes_give_the_result_of_a_join_by_hand(traffic, described, key):
    attributes = described[5:].astype({"advertiser_id": key})
    result = estimate_effects(traffic, attributes=attributes, explain="kind", covariates="age")
    by_hand = estimate_effects(traffic.merge(described[5:], how="left"), covariates=["age", "kind"], segments="kind")
    assert_same_effects(result.effects, by_hand.effects)
    segments = (one.diagnostics.query("segment_column == 'kind'").assign(run_id="") for one in (result, by_hand))
    assert_same_small_tables(*segments)
    absent = said(result, "attributes", "units_without").iloc[0]
    assert (absent["value"], absent["warning"]) == (5, False)


def test_keys_of_text_match_whatever_their_spelling_unless_that_would_merge_units(traffic, described):
    def n_without(keys, own_keys):
        rows, attributes = (
            one.assign(advertiser_id=one["advertiser_id"].map(spell))
            for one, spell in ((traffic, keys), (described, own_keys))
        )
        result = estimate_effects(rows, attributes=attributes, segments="kind", method="mean")
        return said(result, "attributes", "units_without")["value"].item()

    assert n_without(lambda n: "NA" if n == 1 else f"{n}", lambda n: {1: "NA", 5: "5 ", 6: "6.0"}.get(n, f"{n}")) == 0
    by_case = lambda n: f"{'aA'[n % 2]}{n // 2}"  # noqa: E731
    assert n_without(by_case, lambda n: "absent" if n == 0 else by_case(n)) == 1


def test_a_unit_with_two_rows_is_an_error(traffic, described):
    with pytest.raises(DataError, match="attributes: The unit with advertiser_id=4 has 2 rows"):
        estimate_effects(traffic, attributes=pd.concat([described, described.query("advertiser_id == 4")]))


def test_attributes_that_match_few_units_are_warned_of(traffic, described):
    result = estimate_effects(traffic, attributes=described[:100], segments="kind", method="mean")
    assert "Check that both tables use the same ids" in result.warnings[0]


def test_absent_columns_are_named_with_their_table(traffic, described):
    with pytest.raises(DataError, match="table of attributes has no column 'advertiser_id'"):
        estimate_effects(traffic, attributes=described.drop(columns="advertiser_id"))
    with pytest.raises(DataError, match=r"table of attributes has no column 'size'.*`explain=`"):
        estimate_effects(traffic, attributes=described, explain="size")


def test_the_events_own_columns_describe_units_too(events, assignments, advertisers):
    settings = {"explain": ["industry", "bidding"], "method": "auto"}
    apart = run(
        events.merge(advertisers[["advertiser_id", "bidding"]]),
        assignments,
        attributes=advertisers.drop(columns="bidding"),
        **settings,
    )
    assert_same_effects(apart.effects, run(events, assignments, attributes=advertisers, **settings).effects)
    with pytest.raises(DataError, match="varies within a unit"):
        run(events, assignments, segments="event_type")
