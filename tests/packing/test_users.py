"""Logs of users: their hash, and their sums."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy.stats import chi2_contingency, chisquare
from xxhash import xxh64_intdigest

from aurora_spark import DataError, SettingsError, estimate_effects, user_buckets
from aurora_spark.packing import user_ids, user_sample
from aurora_spark.simulate.users import UserTraffic
from tests.support import assert_same_effects, assert_same_small_tables, finding, fit_files

LOG = UserTraffic(150, users=2000, seed=3).events()[0].to_pandas()
METRICS = {"cpm": "1000*cost/impressions", "spend": "cost", "visit": "cost/count(*)", "visits": "count(*)"}
# Each is the users 7 and 1,200.
SAME_USERS = [
    pa.array([7, 1200], pa.int16()),
    pa.array([7.0, 1200.0]),
    pa.array(["7", "1200"]),
    pa.array([" 007", "1200.0 "]),
    pa.array([Decimal("7.00"), Decimal("1200.00")]),
]
# Users' own aggregates and earlier runs rest on these buckets.
PINNED = [168, 97, 106, 201]
OTHER_IDS = [
    pa.array([0, -5, 2**63 - 1, None]),
    pa.array([0.0, -0.0, 1.5, 2.0**53 - 1, float("nan"), float("inf")]),
    pa.array(["", " ", "0", "0.0", "a.0", "広告 ", "\xa0x", "A", None]),
    pa.array([Decimal("0E-8"), Decimal("1.50000000")]),
    pa.array([b"\xff\x00", b""]),
]
UUID = "0f8fad5b-d9cb-469f-a165-70867728950e"
SPELLINGS = [
    ["1200", "1,200", "1200.00", "'1200", "+1200", "\t1200\xa0"],
    [UUID, UUID.upper(), UUID.replace("-", ""), f"{{{UUID}}}"],
    ["Émile@example.com", "émile@EXAMPLE.com "],
    ["1-23"],
    ["12-3"],
]
INEXACT_IDS = [
    pa.array([1.0, 2.0**53]),
    pa.array([2.0**24], pa.float32()),
    pa.array(["7", "1.20211E+17"]),
    pa.array(["1,20211E+17"]),
    pa.array(["1e+16"]),
    pa.array(["1.0E16"]),
    pa.array(["10000000000000002.0"]),
]


def test_an_ids_spellings_share_a_hash_that_no_other_id_has():
    hashes = [set(user_ids.hash_ids(pa.array(spellings), respelt=True).to_pylist()) for spellings in SPELLINGS]
    assert [*map(len, hashes), len(set().union(*hashes))] == [1] * len(SPELLINGS) + [len(SPELLINGS)]


@pytest.mark.parametrize("ids", INEXACT_IDS, ids=lambda ids: str(ids[-1]))
def test_ids_that_cannot_be_exact_are_refused(ids):
    with pytest.raises(DataError, match="too large to be exact"):
        user_buckets(ids)
    assert len(user_buckets(["1234e567", "1e5", "10000000000000002"])) == 3


def summed_by_hand(log, buckets):
    cells = log.assign(bucket=user_buckets(log["user_id"], buckets), rows=1).drop(columns="user_id")
    return cells.groupby(["advertiser_id", "bucket", "arm"], as_index=False).sum()


@pytest.mark.parametrize("buckets", [None, 4])
def test_a_log_gives_the_effects_of_its_own_aggregate(monkeypatch, buckets):
    for name, value in (("engines.local.packed.CHUNK_ROWS", 999), ("packing.keyed_sums.SUMMED_ROWS", 2000)):
        monkeypatch.setattr(f"aurora_spark.{name}", value)
    monkeypatch.setattr("aurora_spark.packing.streams.HELD_SUMS", 500)
    # The default method also learns from the users, whom the aggregate has lost.
    from_log = estimate_effects(LOG, user="user_id", buckets=buckets, metrics=METRICS, method="auroral")
    counted = {name: formula.replace("count(*)", "rows") for name, formula in METRICS.items()}
    by_hand = estimate_effects(summed_by_hand(LOG, buckets or 10), metrics=counted, method="auroral")
    assert_same_effects(from_log.effects, by_hand.effects)
    assert from_log.summary()["input_rows"]["read"] == len(LOG)


def test_shared_luck_is_a_note_where_the_run_made_the_buckets():
    log = UserTraffic(1000, users=5000, seed=3).events()[0].to_pandas()
    for rows, settings, warns in ((log, {"user": "user_id"}, False), (summed_by_hand(log, 10), {}, True)):
        found = estimate_effects(rows, metrics={"spend": "cost"}, **settings).diagnostics
        checks = found[found["diagnostic"] == "exchangeability"]
        assert checks["warning"].any() == warns
        assert checks["message"].str.contains("heavy users").any()


def test_the_hash_never_changes():
    assert user_buckets([1, 2, 3, 10**12], 256).tolist() == PINNED
    seed = xxh64_intdigest(b"aurora-spark buckets", 42)
    assert [xxh64_intdigest(text, seed) % 256 for text in (b"1", b"2", b"3", b"1000000000000")] == PINNED


@pytest.mark.parametrize("ids", SAME_USERS, ids=lambda ids: str(ids.type))
def test_a_user_is_the_same_in_any_type(ids):
    assert user_ids.hash_ids(ids) == user_ids.hash_ids(pa.array([7, 1200]))


def test_spark_hashes_alike(spark):
    from pyspark.sql.pandas.types import from_arrow_schema

    from aurora_spark.engines.spark.driver_rows import as_frame
    from aurora_spark.engines.spark.relation import SparkRelation
    from aurora_spark.engines.spark.user_hashes import hash_ids

    def relation(ids):
        return SparkRelation(as_frame(spark, rows := pa.table({"id": ids}), from_arrow_schema(rows.schema)))

    spelt = pa.array([text for spellings in SPELLINGS for text in spellings])
    assert relation(spelt).hashed({"id": "id"}, True).to_arrow()["id"].combine_chunks() == user_ids.hash_ids(
        spelt, True
    )
    for ids in INEXACT_IDS[:3]:
        with pytest.raises(DataError, match="too large to be exact"):
            relation(ids).hashed({"id": "id"}).to_arrow()
    for ids in SAME_USERS + OTHER_IDS:
        frame = relation(ids).rows
        hashes = frame.select(hash_ids(frame["id"], frame.schema["id"].dataType)).collect()
        assert [row[0] for row in hashes] == user_ids.hash_ids(ids).to_pylist(), ids


@pytest.mark.parametrize(
    "assign",
    [lambda i: i % 10, lambda i: i // 5000, *(lambda i, s=s: xxh64_intdigest(b"%d" % i, s) % 10 for s in (0, 42))],
)
def test_buckets_are_even_and_unrelated_to_usual_assignments(assign):
    buckets = user_buckets(range(20_000))
    assert chisquare(np.bincount(buckets)).pvalue > 0.001
    assert chi2_contingency(pd.crosstab(buckets, np.array([*map(assign, range(20_000))]))).pvalue > 0.001


def test_users_in_several_arms_are_found_in_a_sample(monkeypatch):
    monkeypatch.setattr(user_sample, "MOST_USERS", 500)
    clean = finding(estimate_effects(LOG, user="user_id", method="mean"), "input", "users_in_several_arms")
    assert (clean["value"].item(), clean["warning"].item()) == (0, False)
    strays = LOG[LOG["user_id"] % 5 == 0].replace({"arm": {"control": "treatment", "treatment": "control"}})
    mixed = estimate_effects(pd.concat([LOG, strays]), user="user_id", method="mean")
    assert finding(mixed, "input", "users_in_several_arms")["value"].item() == pytest.approx(0.2, abs=0.06)
    assert "more than one arm" in "".join(mixed.warnings)
    apart = estimate_effects(pd.concat([LOG.assign(test=1), strays.assign(test=2)]), user="user_id", by="test")
    assert "more than one arm" not in "".join(apart.warnings)


def test_bad_ids_and_settings_name_the_remedy():
    with pytest.raises(DataError, match=r"No input rows are left.*a float that is not whole"):
        estimate_effects(LOG.assign(user_id=LOG["user_id"] + 0.5), user="user_id")
    with pytest.raises(DataError, match="1 ids are null, blank"):
        user_buckets(["a", " "])
    with pytest.raises(DataError, match="user ids with `user=`"):
        estimate_effects(LOG)
    with pytest.raises(DataError, match="If they are users, name the column with `user=`"):
        estimate_effects(LOG, bucket="user_id")
    with pytest.raises(SettingsError, match="from 2 to 256"):
        estimate_effects(LOG, user="user_id", buckets=1)


def test_the_engines_agree_on_a_log_of_text_ids(spark, tmp_path):
    strays = LOG[:300].assign(arm="control")
    log = pd.concat([LOG, strays]).assign(day=pd.Timestamp("2026-05-01", tz="UTC"))
    log = log.assign(user_id=log["user_id"].map("{:06}".format), kind=log["advertiser_id"] % 2 == 0)
    for part in range(3):
        log[part::3].to_parquet(tmp_path / f"{part}.parquet", index=False, coerce_timestamps="us")
    settings = {"user": "user_id", "metrics": METRICS, "by": "day", "covariates": "kind"}
    local, on_spark = (fit_files(name, tmp_path, **settings) for name in ("local", "spark"))
    assert_same_effects(local.effects, on_spark.effects)
    assert_same_small_tables(local.diagnostics, on_spark.diagnostics)


def test_spark_sums_events_before_its_one_shuffle(spark, monkeypatch):
    from aurora_spark.engines.spark import kept, packed

    frames = []
    monkeypatch.setattr(packed, "keep", lambda frame: frames.append(frame) or kept.keep(frame))
    estimate_effects(spark.createDataFrame(LOG), user="user_id", method="mean").release()
    plan = frames[0]._jdf.queryExecution().analyzed().toString()
    steps = [step for line in plan.splitlines() for step in ("MapInArrow", "Repartition") if step in line]
    assert steps == ["MapInArrow", "Repartition", "MapInArrow"]
