"""`label` stores each unit's name beside its key, and changes nothing else."""

import pandas as pd
import pytest

from aurora_spark import DataError, SettingsError, aa_test, estimate_effects
from aurora_spark.simulate.warehouse import Warehouse
from tests.support import assert_same_effects, read_delta
from tests.warehouse.support import FLAGS

NAMES = ["007", "Acme", "ACME", "1.50", "a  b", "広告", "NA"]


def labels(effects):
    return effects.drop_duplicates("advertiser_id").set_index("advertiser_id")["label"].sort_index()


def test_names_keep_their_spelling_and_change_no_estimate(traffic):
    ids = traffic["advertiser_id"]
    rows = traffic.assign(name=ids.map(dict(enumerate(NAMES))).mask(traffic["bucket"] == 0))
    effects = estimate_effects(rows, label="name", before=traffic).effects
    assert labels(effects).dropna().tolist() == NAMES
    assert_same_effects(effects.assign(label=None), estimate_effects(traffic, before=traffic).effects)
    pd.testing.assert_frame_equal(aa_test(rows, label="name", splits=1), aa_test(traffic, splits=1))


def test_names_in_a_text_file_stay_text(job, traffic, tmp_path):
    traffic.assign(name=traffic["advertiser_id"].map("{:05}".format)).to_csv(tmp_path / "in.csv", index=False)
    assert job("in.csv", "--label", "name")["exit_status"] == 0
    assert labels(read_delta(tmp_path / "out" / "effects"))["7"] == "00007"


def test_names_come_from_the_attributes_with_or_without_cells(job, tmp_path):
    tables = {name: rows.to_pandas() for name, rows in Warehouse(units=30, users=1500).tables().items()}
    for name, rows in tables.items():
        rows.to_parquet(tmp_path / f"{name}.parquet")
    flags = [*FLAGS, "--assignments", "assignments.parquet", "--attributes", "advertisers.parquet", "--run-id", "a"]
    assert job("events.parquet", *flags, "--cells", "cells")["exit_status"] == 0
    for more in ([], ["--cells", "cells"]):
        assert job("events.parquet", *flags, "--label", "name", "--guardrail", "cpc=0.1", *more)["exit_status"] == 0
        assert labels(read_delta(tmp_path / "out" / "effects")).tolist() == tables["advertisers"]["name"].tolist()


def test_a_column_that_is_no_name_is_refused(traffic):
    with pytest.raises(DataError, match="give each unit one value"):
        estimate_effects(traffic.assign(name=traffic["bucket"]), label="name")
    with pytest.raises((DataError, SettingsError), match="'nope'"):
        estimate_effects(traffic, label="nope")
