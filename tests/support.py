"""Small pieces that many tests share."""

import base64
import json
import os
import re
import subprocess
import zlib
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from deltalake import DeltaTable, QueryBuilder

from aurora_spark import estimate_means
from aurora_spark.cli.flags.flag import as_flag
from aurora_spark.engines.local.engine import LocalEngine
from aurora_spark.input.delimited.dialect import TextOptions
from aurora_spark.input.files.location import Location
from aurora_spark.methods.registry import choose
from aurora_spark.run.fitting import fit
from aurora_spark.run.opening import Openers, open_inputs
from aurora_spark.run.packing import pack
from aurora_spark.settings import Settings
from aurora_spark.tables.schema import TABLES

ROOT = Path(__file__).resolve().parents[1]
JOB = ROOT / "jobs" / "estimate_effects.py"
NASTY = "a'b\"c`d\\e/../${x} %2F <script>広告"
PROGRAMS = ROOT / "tests" / "programs"
# On the tests' small data, compiling code well costs a JVM more than it saves.
QUICK_START = (
    "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"
    # The quick compiler alone gets 48 MB for its code. Spark outgrows that, and is then compiled over and over.
    " -XX:ReservedCodeCacheSize=256m"
    # Loading Spark's classes would otherwise set off one full collection after another.
    " -XX:MetaspaceSize=256m"
)


def long_form(z):
    """An N × K array as rows of ready-made replicates."""
    unit, bucket = np.indices(z.shape)
    return pd.DataFrame({"advertiser_id": unit.ravel(), "bucket": bucket.ravel(), "z": z.ravel()})


def mse(draw, method, **keywords):
    return float(np.mean((estimate_means(draw.z, method, **keywords).estimates - draw.truth) ** 2))


def read_delta(path):
    """With the independent reader. Its default engine can abort the process at exit."""
    return pa.table(
        QueryBuilder().register("t", DeltaTable(str(path))).execute("select * from t").read_all()
    ).to_pandas()


def fits_in(table):
    """The fit ids under each run id. Tables of an earlier format have no scorecard."""
    if table.name == "scorecard" and not any(table.glob("_delta_log/*.json")):
        return {}
    return read_delta(table).groupby("run_id")["fit_id"].agg(set).to_dict()


def fits(folder):
    """The `fits_in` effects, models and diagnostics. The scorecard must never have one that effects lacks."""
    *found, shown = (fits_in(folder / table) for table in TABLES)
    assert shown.items() <= found[0].items()
    return found


def renamed(result, run_id, fit_id):
    """The same rows, as another run."""
    run = {"run_id": run_id, "fit_id": fit_id}
    if isinstance(result.effects, pd.DataFrame):
        effects = result.effects.assign(**run)
    else:
        from pyspark.sql.functions import lit

        effects = result.effects.withColumns({name: lit(value) for name, value in run.items()})
    small = {name: getattr(result, name).assign(**run) for name in ("models", "diagnostics")}
    return replace(result, effects=effects, **small, **run)


def unwrapped(printed):
    """What a command printed, with each run of spaces and line breaks as one space."""
    return " ".join(str(printed).split())


def page_text(path):
    """A report's markup, followed by its comparisons' details as JSON."""
    markup = path.read_text()
    details = zlib.decompress(base64.b64decode(re.search(r'id="details-data">"([^"]*)"', markup)[1]))
    return markup + json.dumps(json.loads(details), ensure_ascii=False)


def saved(folder, name, content):
    (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    return path


def engine_named(name):
    """Spark's is on the session of the `spark` fixture."""
    if name == "local":
        return LocalEngine()
    from aurora_spark.engines.spark.engine import SparkEngine
    from aurora_spark.engines.spark.session import start_session

    return SparkEngine(start_session())


def open_files(engine, location, settings):
    return open_inputs(Openers(partial(engine.open, location)), settings)


def fit_files(engine, path, text=None, **given):
    """A run on the files at a path, as the command line makes it."""
    settings = Settings.of(**{"method": "ccl", "run_id": "test"} | given)
    inputs = open_files(engine_named(engine), Location(str(path), text=text or TextOptions()), settings)
    return fit(pack(inputs, as_flag), choose(settings))


def _with_nullable_chosen(rows):
    return rows.astype({"chosen": "boolean"}) if "chosen" in rows.columns[-1:] else rows


def to_pandas(frame):
    if isinstance(frame, pd.DataFrame):
        return frame
    if hasattr(frame, "sparkSession"):
        from aurora_spark.engines.spark.versions import collect_arrow

        frame = collect_arrow(frame)
    return _with_nullable_chosen(frame.to_pandas())


def persisted(spark):
    """The ids of the RDDs that are marked to be kept."""
    return set(spark.sparkContext._jsc.getPersistentRDDs().keySet().toArray())


def mounted(folder):
    """The Hadoop setting, and its value, that show a folder as viewfs://test/mount."""
    return "fs.viewfs.mounttable.test.link./mount", folder.as_uri()


def delta_jars(spark):
    """The coordinates of the jars for the session's Spark, with their places in the cache."""
    from aurora_spark.engines.spark import jars

    return {one: jars.cache_folder() / jars.file_name(one) for one in jars.coordinates(spark._jvm)}


def in_order(effects):
    rows = to_pandas(effects).drop(columns=["run_id", "fit_id"])
    rows = _with_nullable_chosen(rows)
    return rows.sort_values(list(rows.columns[: rows.columns.get_loc("metric") + 1]), ignore_index=True)


def assert_same_effects(left, right, tolerance=1e-7):
    pd.testing.assert_frame_equal(in_order(left), in_order(right), check_dtype=False, rtol=tolerance, atol=1e-11)


def assert_same_small_tables(left, right):
    """`models` and `diagnostics` as pandas, in any order of rows, whenever they were published."""
    left, right = (rows[rows["term"] != "published_at"] if "term" in rows else rows for rows in (left, right))
    labels = [name for name in left.columns if left[name].dtype != float and name != "fit_id"]
    left, right = (
        rows.drop(columns="fit_id").sort_values(labels, key=lambda values: values.map(str), ignore_index=True)
        for rows in (left, right)
    )
    pd.testing.assert_frame_equal(left, right, rtol=1e-6, atol=1e-10)


def finding(result, diagnostic, subject=None):
    rows = result.diagnostics[result.diagnostics["diagnostic"] == diagnostic]
    return rows if subject is None else rows[rows["subject"] == subject]


def start(*command, env=None, **keywords):
    """In its own process group, so that it and its JVM can be ended by id."""
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "start_new_session": True}
    return subprocess.Popen([str(word) for word in command], env=os.environ | (env or {}), **output | keywords)


def finish(process, timeout=300):
    try:
        printed = process.communicate(timeout=timeout)[0]
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, 9)
        raise
    return process.returncode, printed


def run(*command, **keywords):
    return finish(start(*command, **keywords))


def with_defaults(defaults, flags):
    """Returns the flags, after those of the `defaults` that they do not give. A command refuses a flag given twice."""
    return [*(word for name, value in defaults.items() if name not in flags for word in (name, value)), *flags]
