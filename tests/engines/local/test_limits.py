import re
import sys

import pandas as pd
import pyarrow as pa
import pytest
from deltalake import write_deltalake

from aurora_spark.engines.local.engine import LocalEngine
from aurora_spark.engines.local.limits import Limits, container_room
from aurora_spark.errors import NeedsSparkError
from aurora_spark.input.files.location import Location
from aurora_spark.run.packing import pack
from aurora_spark.settings import Settings
from tests.support import open_files, run, saved

MB = 10**6
WRITERS = {
    "in.parquet": pd.DataFrame.to_parquet,
    "in.orc": pd.DataFrame.to_orc,
    "in.csv": pd.DataFrame.to_csv,
    "in.csv.gz": pd.DataFrame.to_csv,
    "in.json": lambda rows, path: rows.to_json(path, orient="records", lines=True),
    "in": lambda rows, path: write_deltalake(path, pa.table(rows)),
}


def opened(path, megabytes):
    return open_files(LocalEngine(Limits(megabytes * MB)), Location(str(path)), Settings())


@pytest.mark.parametrize("name", WRITERS)
def test_too_many_rows_are_refused_before_any_is_packed(traffic, tmp_path, name):
    WRITERS[name](traffic, tmp_path / name)
    with pytest.raises(NeedsSparkError, match=r"need about .* GB of memory, and 0.0 GB is free"):
        opened(tmp_path / name, 5)
    assert pack(opened(tmp_path / name, 50)).n_units == traffic["advertiser_id"].nunique()


@pytest.mark.parametrize(
    ("swell", "message"),
    [
        (lambda rows: rows.assign(advertiser_id=rows["advertiser_id"].astype(str) + "x" * 1000), "first .* rows"),
        (lambda rows: rows.assign(advertiser_id=rows.index, bucket=rows.index % 256), "first .* units"),
    ],
    ids=["long keys", "empty cells"],
)
def test_what_the_count_of_rows_hides_is_refused_before_the_fit(traffic, tmp_path, swell, message):
    swell(traffic).to_parquet(tmp_path / "in.parquet")
    source = opened(tmp_path / "in.parquet", 50)
    with pytest.raises(NeedsSparkError, match=message):
        pack(source)


def test_a_demo_that_no_machine_could_hold_names_spark(cli, tmp_path):
    status, printed = cli("demo", "--engine", "local", "--units", 10**13, "--output", tmp_path / "out")
    assert (status, "GB of memory" in printed, "--engine spark" in printed) == (2, True, True)
    assert not (tmp_path / "out").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_ulimit_counts_as_the_machines_memory(tmp_path):
    command = "ulimit -d 2000000; aurora-spark demo --engine local --units 3000000"
    status, printed = run("bash", "-c", command, cwd=tmp_path)
    free = re.search(r"GB of memory, and ([\d.]+) GB", printed)
    assert (status, float(free[1]) <= 2, "--engine spark" in printed) == (2, True, True), printed


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/jobs/a", {"jobs/memory.max": "900", "jobs/memory.current": "500", "jobs/memory.stat": "file 200",
                        "jobs/a/memory.max": "max", "jobs/a/memory.current": "1", "jobs/a/memory.stat": "file 0"}),
        ("4:memory:/outside", {"memory/memory.limit_in_bytes": "900", "memory/memory.usage_in_bytes": "500",
                               "memory/memory.stat": "total_cache 200"}),
    ],
)  # fmt: skip
def test_a_containers_limit_counts_less_what_it_holds(tmp_path, membership, files):
    for name, text in files.items():
        saved(tmp_path, name, text.encode())
    assert container_room(tmp_path, saved(tmp_path, "cgroup", membership.encode())) == [600]
