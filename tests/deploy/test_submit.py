"""Whole processes, started as a scheduler would start them."""

import json
import shutil
import zipfile

import pytest

from aurora_spark.engines.spark import jars
from benchmarks import accuracy, datasets
from tests.support import JOB, PROGRAMS, delta_jars, fits, read_delta, run

# The session has already fetched Delta's jars.
pytestmark = pytest.mark.usefixtures("spark")


@pytest.fixture
def offline(tmp_path):
    """Flags under which no jar can be downloaded: the only repository is an empty folder."""
    (ivy := tmp_path / "ivy.xml").write_text(
        '<ivysettings><settings defaultResolver="none"/><resolvers><filesystem name="none">'
        f'<artifact pattern="{tmp_path}/none/[artifact].[ext]"/></filesystem></resolvers></ivysettings>'
    )
    return ["--conf", f"spark.jars.ivySettings={ivy}"]


def test_plain_spark_submit_on_upworthy(upworthy_path, tmp_path):
    case = datasets.upworthy(upworthy_path, 0)
    case.rows.to_csv(tmp_path / "in.csv", index=False)
    flags = ["--input", "in.csv", "--output", "out", "--unit", "test_id", "--method", "auroral"]
    status, printed = run("spark-submit", JOB, *flags, cwd=tmp_path)
    assert (status, len(printed.splitlines()) < 30) == (0, True), printed
    rows = accuracy.scored(case, read_delta(tmp_path / "out" / "effects"))
    raw = (rows["raw_estimate"] - rows["truth"]) ** 2 - rows["truth_variance"]
    assert len(rows) == 3824
    assert rows["error"].mean() <= 0.55 * raw.mean()


@pytest.mark.slow
def test_under_cron_and_offline(traffic_file, tmp_path, offline):
    command = ["spark-submit", *offline, JOB, "--input", traffic_file, "--output", "out"]
    cron = {"cwd": tmp_path, "env": {"LC_ALL": "C"}}
    status, printed = run(*command, "--run-id", "実験", **cron)
    assert (status, "LC_ALL=C.UTF-8" in printed, "Traceback" in printed) == (2, True, False), printed
    (tmp_path / "run.toml").write_text('run_id = "実験"', encoding="utf-8")
    status, printed = run(*command, "--config", "run.toml", **cron)
    assert status == 0, printed
    assert [set(table) for table in fits(tmp_path / "out")] == [{"実験"}] * 3


def test_the_job_is_quiet_when_spark_finds_its_own_address(tmp_path, monkeypatch):
    # The job itself binds to loopback. Spark warns first if that is what the host's name resolves to.
    monkeypatch.delenv("SPARK_LOCAL_IP")
    status, printed = run("spark-submit", JOB, "--input", "absent", "--output", "out", cwd=tmp_path)
    assert (status, "does not exist" in printed, " INFO " in printed) == (2, True, False), printed


def test_missing_jars_get_a_short_message_with_the_remedy(spark, traffic_file, tmp_path, offline):
    env = {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    status, printed = run("spark-submit", *offline, JOB, "--input", traffic_file, "--output", tmp_path / "out", env=env)
    assert (status, "--delta-jars DIR" in printed, len(printed.splitlines()) < 8) == (1, True, True), printed
    assert "{}#{};{}: not found".format(*next(iter(delta_jars(spark))).split(":")) in printed
    assert list((tmp_path / "cache" / "aurora-spark" / "jars").iterdir()) == []


@pytest.mark.slow
def test_jars_are_downloaded_once_into_an_empty_cache(spark, traffic_file, tmp_path, offline):
    mirror = tmp_path / "mirror"
    for coordinate, jar in delta_jars(spark).items():
        group, artifact, version = coordinate.split(":")
        (folder := mirror.joinpath(*group.split("."), artifact, version)).mkdir(parents=True)
        shutil.copy(jar, folder / f"{artifact}-{version}.jar")
    env = {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    job = [JOB, "--input", traffic_file, "--output", tmp_path / "out", "--method", "mean"]
    status, printed = run(
        "spark-submit", *offline, "--conf", f"spark.jars.repositories={mirror.as_uri()}", *job, env=env
    )
    assert (status, "Downloading" in printed, len(printed.splitlines()) < 40) == (0, True, True), printed
    assert sorted(jar.name for jar in (tmp_path / "cache" / "aurora-spark" / "jars").iterdir()) == sorted(
        jar.name for jar in delta_jars(spark).values()
    )
    status, printed = run("spark-submit", *offline, *job, "--dry-run", env=env)
    assert (status, "Downloading" in printed) == (0, False), printed


@pytest.mark.parametrize("has_delta", [False, True])
def test_the_users_jars_and_settings_are_kept(spark, cli, tmp_path, offline, has_delta):
    assert cli("jars", tmp_path / "jars")[0] == 0
    zipfile.ZipFile(own := tmp_path / "own.jar", "w").close()
    given = [own, *sorted((tmp_path / "jars").iterdir())] if has_delta else [own]
    flags = ["--jars", ",".join(map(str, given)), "--conf", "spark.sql.extensions=my.Extension"]
    env = {
        "XDG_CACHE_HOME": str(tmp_path),
        "AURORA_DELTA_JARS": "" if has_delta else str(tmp_path / "jars"),
    }
    status, printed = run(
        "spark-submit",
        *offline,
        *flags,
        "--conf",
        "spark.sql.shuffle.partitions=7",
        PROGRAMS / "own_settings.py",
        env=env,
    )
    assert status == 0, printed
    found, extensions, partitions = json.loads(printed.splitlines()[-1])
    assert sorted(path.rsplit("/")[-1] for path in found.split(",")) == sorted(
        ["own.jar", *(jar.name for jar in delta_jars(spark).values())]
    )
    assert (extensions, partitions) == (f"my.Extension,{jars.EXTENSION}", "7")


@pytest.mark.slow
def test_a_catalog_schema_outlives_the_job(traffic_file, tmp_path):
    flags = ["--input", traffic_file, "--output-schema", "results", "--method", "mean", "--run-id"]
    for run_id in "ab":
        status, printed = run("spark-submit", JOB, *flags, run_id, cwd=tmp_path)
        assert status == 0, printed
    assert [set(table) for table in fits(tmp_path / "spark-warehouse" / "results.db")] == [{"a", "b"}] * 3


@pytest.mark.slow
def test_three_tables_of_events_with_a_report(cli, tmp_path):
    assert cli("simulate", "--warehouse", "--output", tmp_path, "--users", 6000, "--units", 40)[0] == 0
    flags = ["--assignments", "assignments", "--user", "user_id", "--by", "experiment", "--time", "ts"]
    flags += ["--exposed-at", "exposed_at", "--output", "out", "--report", "report.html", "--dimension", "device"]
    flags += [word for name in ("impressions", "clicks", "conversions") for word in ("--events", f"{name}={name}")]
    flags += ["--events-column", "conversions.user_id=buyer_id", "--events-column", "conversions.ts=ordered_at"]
    flags += ["--metric", "ctr=count(clicks.*)/count(impressions.*)", "--window", "ctr=7", "--cap", "revenue=p99"]
    flags += ["--metric", "revenue=conversions.details.revenue/count_users_if(conversions.*)"]
    status, printed = run("spark-submit", JOB, *flags, cwd=tmp_path)
    assert (status, "95% interval" in printed, "WARNING " in printed) == (0, True, False), printed
    assert len(read_delta(tmp_path / "out" / "effects")) == 40 * 3 * 2
    assert (tmp_path / "report.html").stat().st_size > 50_000
