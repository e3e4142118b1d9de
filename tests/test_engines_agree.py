"""Both engines give the same tables. What they share is tested without a JVM, under `read` and `local`."""

import re

import pytest
from deltalake import DeltaTable

from aurora_spark import DataError
from aurora_spark.cli.flags.flag import as_flag
from aurora_spark.engines.spark.overrides import temporarily
from aurora_spark.input.files.location import Location
from aurora_spark.methods.registry import choose
from aurora_spark.run.fitting import fit
from aurora_spark.run.packing import pack
from aurora_spark.settings import Settings
from aurora_spark.simulate.ads import AdTraffic
from aurora_spark.tables.schema import TABLES
from tests.engines.local.test_engine import BAD_DATA, TYPED
from tests.input import exports, typed
from tests.support import (
    NASTY,
    assert_same_effects,
    assert_same_small_tables,
    engine_named,
    fit_files,
    open_files,
    read_delta,
    saved,
)

pytestmark = pytest.mark.usefixtures("spark")
ENGINES = ("local", "spark")


def assert_agree(path, **given):
    settings = Settings.of(**{"method": "ccl", "run_id": "test"} | given)
    opened = [open_files(engine_named(name), Location(str(path)), settings) for name in ENGINES]
    assert opened[0].keys == opened[1].keys
    local, on_spark = (fit(pack(inputs, as_flag), choose(settings)) for inputs in opened)
    assert_same_effects(local.effects, on_spark.effects)
    assert_same_small_tables(local.models, on_spark.models)
    assert_same_small_tables(local.diagnostics, on_spark.diagnostics)


@pytest.mark.parametrize("name", exports.FORMS)
def test_on_saved_forms(tmp_path, name):
    assert_agree(saved(tmp_path, name, exports.FORMS[name]))


@pytest.mark.slow
@pytest.mark.parametrize("form", typed.FORMS)
def test_on_typed_files(tmp_path, form):
    path, settings, _ = typed.write(form, tmp_path)
    assert_agree(path, **settings)


@pytest.mark.parametrize("form", TYPED)
def test_on_typed_columns(traffic, tmp_path, form):
    TYPED[form](traffic.assign(cost=traffic["cost"].mul(16).round() / 16)).to_parquet(tmp_path / "in.parquet")
    assert_agree(tmp_path / "in.parquet")


def test_on_a_large_file_that_spark_splits(spark, tmp_path, traffic):
    rows = traffic.assign(age=traffic["advertiser_id"] % 9, code=(traffic["advertiser_id"] % 3).map("{:02}".format))
    path = saved(tmp_path, "large.csv", b"Report\n" + rows.to_csv(index=False).encode())
    with temporarily(spark, {"spark.sql.files.maxPartitionBytes": "100000"}):
        assert spark.read.text(str(path)).rdd.getNumPartitions() > 3
        assert_agree(path, covariates=["age", "code"])


def test_on_lifts_verdicts_and_segments(tmp_path):
    rows = AdTraffic(9000, effects="sparse").tables()[0].to_pandas()
    number = rows["advertiser_id"]
    rows.assign(region=(number % 3).map({0: "north", 1: NASTY}), code=number % 2).to_parquet(tmp_path / "in.parquet")
    assert_agree(tmp_path / "in.parquet", method="auto", segments=["region", "code"], threshold=0.05, partitions=3)


def test_on_pooled_groups_that_are_fitted_in_batches(tmp_path):
    rows = AdTraffic(3000, experiments=25).tables()[0].to_pandas()
    rows.assign(odd=rows["advertiser_id"] % 2).to_parquet(tmp_path / "in.parquet")
    assert_agree(tmp_path / "in.parquet", method="auto", by="experiment_id", pool=True, segments="odd", partitions=3)


def assert_same_refusal(path):
    messages = []
    for name in ENGINES:
        with pytest.raises(DataError) as refusal:
            fit_files(name, path)
        # Which bad row is met first, and how many values by then, depends on the partitions.
        messages.append(re.sub(r"advertiser_id=.*|at least.*", "", str(refusal.value)))
    assert messages[0] == messages[1]


@pytest.mark.parametrize("name", exports.REFUSED)
def test_on_unclear_files(tmp_path, name):
    assert_same_refusal(saved(tmp_path, name, exports.REFUSED[name][0]))


@pytest.mark.parametrize("fault", BAD_DATA)
def test_on_bad_data(traffic, tmp_path, fault):
    BAD_DATA[fault][0](traffic).to_parquet(tmp_path / "in.parquet")
    assert_same_refusal(tmp_path / "in.parquet")


def test_on_the_delta_tables_that_they_write(cli, traffic, tmp_path):
    traffic.assign(test=traffic["advertiser_id"] % 2).to_parquet(tmp_path / "in.parquet")
    flags = [
        "--input",
        tmp_path / "in.parquet",
        "--by",
        "test",
        "--run-id",
        "a",
        "--share",
        "control=2",
        "--share",
        "treatment=1",
        *("--goal", "ctr=up", "--guardrail", "cpc=0.02"),
    ]
    for name in ENGINES:
        assert cli("estimate", "--engine", name, "--output", tmp_path / name, *flags)[0] == 0
    for table in TABLES:
        ours, sparks = (DeltaTable(tmp_path / name / table) for name in ENGINES)
        assert (ours.schema(), ours.protocol()) == (sparks.schema(), sparks.protocol())
        for part in ("configuration", "partition_columns"):
            assert getattr(ours.metadata(), part) == getattr(sparks.metadata(), part)
        same = assert_same_effects if table == "effects" else assert_same_small_tables
        same(*(read_delta(tmp_path / name / table) for name in ENGINES))
