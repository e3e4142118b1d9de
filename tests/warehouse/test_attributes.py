from decimal import Decimal

import pandas as pd
import pytest

from aurora_spark import DataError, estimate_effects
from aurora_spark.engines.spark import shuffle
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


KEYS = {
    "int": lambda ids: ids,
    "negative": lambda ids: -ids,
    "padded": lambda ids: ids.map("{:05}".format),
    "decimal": lambda ids: ids.map(Decimal),
    "half": lambda ids: ids / 2,
    "bytes": lambda ids: ids.map(lambda n: b"\xff" + n.to_bytes(2)),
    "no id": lambda ids: ids.map(lambda n: {1: "NA", 2: "", 3: "0", 6: "null"}.get(n, f"k{n}")),
    "date": lambda ids: pd.to_datetime(ids, unit="D").dt.date,
    "time": lambda ids: pd.to_datetime(ids, unit="D").astype("M8[ns]"),
    "seconds": lambda ids: pd.to_datetime(ids, unit="D").astype("M8[s]"),
    "UTC": lambda ids: pd.to_datetime(ids, unit="D", utc=True),
    "Tokyo": lambda ids: pd.to_datetime(ids, unit="D", utc=True).dt.tz_convert("Asia/Tokyo"),
}


@pytest.mark.parametrize(
    ("key", "own_key"),
    [(key, key) for key in ("negative", "half", "bytes", "no id", "date")]
    + [("decimal", "int"), ("int", "padded"), ("time", "seconds"), ("Tokyo", "UTC")],
)
def test_each_unit_gets_its_own_row_whatever_the_type_of_its_key(traffic, described, key, own_key):
    rows, attributes = traffic.query("advertiser_id < 90"), described.query("advertiser_id > 1")

    def keyed(table, key):
        return table.assign(advertiser_id=KEYS[key](table["advertiser_id"]))

    result = estimate_effects(keyed(rows, key), attributes=keyed(attributes, own_key), covariates="age", method="ccl")
    by_hand = estimate_effects(keyed(rows.merge(attributes, how="left"), key), covariates="age", method="ccl")
    assert_same_effects(result.effects, by_hand.effects)
    assert said(result, "attributes", "units_without")["value"].item() == 2


def test_a_key_of_two_columns_is_not_its_mirror_image(traffic, described):
    def in_two(rows):
        ids = rows["advertiser_id"]
        return rows.assign(tens=ids // 10, ones=ids % 10).drop(columns="advertiser_id")

    rows, attributes = in_two(traffic.query("advertiser_id < 100")), in_two(described).query("tens < ones")
    result = estimate_effects(rows, attributes=attributes, unit=["tens", "ones"], segments="kind", method="mean")
    assert said(result, "attributes", "units_without")["value"].item() == 55


def test_an_empty_table_leaves_every_unit_without(traffic, described):
    result = estimate_effects(traffic, attributes=described[:0], segments="kind", covariates="age", method="ccl")
    assert said(result, "attributes", "units_without")["value"].item() == len(described)


def test_an_infinite_attribute_is_an_error_only_for_a_unit_of_the_input(traffic, described):
    attributes = described.assign(
        age=described["age"].astype(float).where(described["advertiser_id"] != 4, float("inf"))
    )
    with pytest.raises(DataError, match=r"'age' has an infinite value.*advertiser_id=4,"):
        estimate_effects(traffic, attributes=attributes, covariates="age")
    rows = traffic.query("advertiser_id != 4")
    assert estimate_effects(rows, attributes=attributes, covariates="age", method="ccl").effects["estimate"].any()


def test_on_spark_a_units_rows_in_every_group_and_period_meet_its_attributes(spark, traffic, described, monkeypatch):
    # Each of the two partitions would hold three times as many.
    monkeypatch.setattr(shuffle, "HELD_ATTRIBUTE_VALUES", len(described) * 4 // 6)
    rows = pd.concat([traffic.assign(test=1), traffic.query("advertiser_id % 2 == 0").assign(test=2)])
    tables = {"df": rows, "before": rows.astype({"advertiser_id": str})}
    tables["attributes"] = described[5:].assign(advertiser_id=KEYS["padded"](described["advertiser_id"]))
    settings = {"by": "test", "segments": "kind", "covariates": "age", "method": "ccl"}
    found = estimate_effects(**{name: spark.createDataFrame(one) for name, one in tables.items()}, **settings)
    assert_same_effects(found.effects, estimate_effects(**tables, **settings).effects)
    assert sorted(said(found, "attributes", "units_without")["value"]) == [3, 5]
    assert found.effects.rdd.getNumPartitions() == 6
    found.release()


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
