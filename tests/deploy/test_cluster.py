"""A real standalone cluster and a real Connect server, both on loopback."""

import os
import signal
import socket
import sys
import time
from ipaddress import ip_address

import psutil
import pytest
import yaml

from aurora_spark import estimate_effects
from aurora_spark.engines.spark import jars
from aurora_spark.engines.spark.session import DEFAULTS, LOCAL_DEFAULTS
from aurora_spark.simulate.ads import AdTraffic
from aurora_spark.simulate.warehouse import Warehouse
from tests.support import PROGRAMS, QUICK_START, ROOT, assert_same_effects, delta_jars, finish, read_delta, run, start
from tests.warehouse.support import FLAGS, SETTINGS

# Unlike Spark's own variables, this one reaches the executors too.
EVERY_JVM = {"JAVA_TOOL_OPTIONS": QUICK_START}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def jvms(process):
    """Those that a process started, and itself if it is one."""
    parent = psutil.Process(process.pid)
    described = [(p, p.as_dict(["name", "cmdline"])) for p in (parent, *parent.children(recursive=True))]
    return {p: " ".join(info["cmdline"]) for p, info in described if info["name"] == "java" and info["cmdline"]}


def listening(process):
    own = {jvm.pid for jvm in jvms(process)}
    found = (c for c in psutil.net_connections() if c.pid in own and c.status == "LISTEN")
    return {(connection.laddr.ip.removeprefix("::ffff:"), connection.laddr.port) for connection in found}


def assert_loopback_only(process):
    assert {ip_address(host).is_loopback for host, _ in listening(process)} == {True}


@pytest.fixture(scope="module")
def cluster(spark, tmp_path_factory):
    logs = tmp_path_factory.mktemp("cluster")
    env = EVERY_JVM | {"MASTER_PORT": str(free_port())}
    process = start(ROOT / "docker" / "local-cluster", logs, env=env, cwd=logs)
    try:
        url = process.stdout.readline().strip()
        assert url.startswith("spark://127.0.0.1:"), url
        yield process, env | {"MASTER_PORT": url.rsplit(":")[-1]}, logs
    finally:
        process.terminate()
        finish(process, 60)


@pytest.mark.slow
def test_the_cluster_sums_a_warehouse_by_user(cluster, bare_python, tmp_path):
    events, assignments, *_ = (rows.to_pandas() for rows in Warehouse(units=40, users=3000).tables().values())
    events.to_parquet(tmp_path / "events")
    assignments.to_parquet(tmp_path / "assignments")
    flags = ["--input", tmp_path / "events", "--assignments", tmp_path / "assignments", "--output", tmp_path / "out"]
    env = cluster[1] | {"PYSPARK_PYTHON": str(bare_python), "PYSPARK_DRIVER_PYTHON": sys.executable}
    status, printed = finish(start(ROOT / "docker" / "spark-role", "job", *flags, *FLAGS, env=env, cwd=tmp_path))
    assert status == 0, printed
    expected = estimate_effects(events, assignments=assignments, **SETTINGS | {"method": "auto"})
    assert_same_effects(read_delta(tmp_path / "out" / "effects"), expected.effects, 1e-6)


@pytest.mark.slow
def test_the_cluster_gives_the_local_results_though_it_loses_an_executor(cluster, bare_python, tmp_path):
    process, env, logs = cluster
    rows = AdTraffic(20_000).tables()[0].to_pandas()
    rows.to_parquet(tmp_path / "in.parquet")
    flags = ["--input", tmp_path / "in.parquet", "--output", tmp_path / "out", "--partitions", 4]
    env = env | {"PYSPARK_PYTHON": str(bare_python), "PYSPARK_DRIVER_PYTHON": sys.executable}
    job = start(ROOT / "docker" / "spark-role", "job", *flags, env=env, cwd=tmp_path)
    printed = ""
    while "pass 2" not in printed and (line := job.stdout.readline()):
        printed += line
    executors = [p for p, command in jvms(process).items() if "CoarseGrainedExecutorBackend" in command]
    assert len(executors) == 2, printed
    assert_loopback_only(process)
    assert_loopback_only(job)
    executors[0].kill()
    status, rest = finish(job)
    assert status == 0, printed + rest
    assert_same_effects(read_delta(tmp_path / "out" / "effects"), estimate_effects(rows).effects)
    assert any("exitStatus 137" in log.read_text() for log in logs.glob("worker-*.log"))


@pytest.mark.slow
@pytest.mark.newest
def test_connect_gives_the_local_results(spark, bare_python, traffic, traffic_file, tmp_path):
    port = free_port()
    settings = DEFAULTS | LOCAL_DEFAULTS | {"spark.sql.extensions": jars.EXTENSION}
    settings |= {"spark.connect.grpc.binding.address": "127.0.0.1", "spark.connect.grpc.binding.port": port}
    flags = [word for key, value in settings.items() for word in ("--conf", f"{key}={value}")]
    flags += ["--jars", ",".join(map(str, delta_jars(spark).values()))]
    flags += ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer", "spark-internal"]
    env = EVERY_JVM | {"PYSPARK_PYTHON": str(bare_python), "PYSPARK_DRIVER_PYTHON": sys.executable}
    with (tmp_path / "server.log").open("w") as log:
        server = start("spark-submit", *flags, env=env, cwd=tmp_path, stdout=log)
    try:
        for _ in range(240):
            time.sleep(0.5)
            if server.poll() is not None or ("127.0.0.1", port) in listening(server):
                break
        assert_loopback_only(server)
        client = [PROGRAMS / "over_connect.py", f"sc://127.0.0.1:{port}", traffic_file, tmp_path / "out"]
        status, printed = run(sys.executable, *client)
    finally:
        os.killpg(server.pid, signal.SIGTERM)
        server.wait(60)
    assert status == 0, printed
    assert_same_effects(read_delta(tmp_path / "out" / "effects"), estimate_effects(traffic).effects)


def test_the_image_and_compose_file_use_files_and_roles_that_exist():
    services = yaml.safe_load((ROOT / "docker" / "compose.yaml").read_text())["services"]
    assert sorted(service["command"][0] for service in services.values()) == ["job", "master", "worker", "worker"]
    assert all(s["environment"] == {"MASTER_HOST": "master", "NODE_HOST": name} for name, s in services.items())
    assert [name for name, service in services.items() if "build" in service] == ["master"]
    lines = (ROOT / "docker" / "Dockerfile").read_text().splitlines()
    copied = [source for line in lines if line.startswith("COPY") for source in line.split()[1:-1]]
    assert "docker/spark-role" in copied
    assert all((ROOT / source).exists() for source in copied)
