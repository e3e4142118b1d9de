import stat
from pathlib import Path

from aurora_spark.engines.spark import versions


def test_a_local_session_reaches_python_over_sockets_in_a_private_folder(spark):
    folder = Path(spark.conf.get("spark.python.unix.domain.socket.dir"))
    assert spark.range(3).mapInArrow(lambda batches: batches, "id long").count() == 3
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    assert any(path.is_socket() for path in folder.iterdir()) == (versions.PYSPARK >= (4, 1))
