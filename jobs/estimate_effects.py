"""spark-submit jobs/estimate_effects.py FLAGS: `aurora-spark estimate FLAGS`, always on Spark."""

# spark-submit may start any Python 3, so this file keeps to syntax that old ones can read.

import sys
from importlib.util import find_spec
from pathlib import Path

OLDEST_PYTHON = (3, 11)
OLD_PYTHON = (
    f"aurora-spark needs Python {OLDEST_PYTHON[0]}.{OLDEST_PYTHON[1]} or later, and spark-submit started "
    f"{sys.version.split()[0]}. Name a newer one with PYSPARK_PYTHON, or with --conf spark.pyspark.python=python3.11."
)
NOT_SHIPPED = (
    "The driver has this file but not the aurora_spark package. Install the package there, or build its wheel with "
    "`pip wheel --no-deps .` and pass that to spark-submit with --py-files."
)


def refuse(message: str) -> None:
    """Ends the job with the status of a failure that would recur."""
    print(f"aurora-spark: error: {message}", file=sys.stderr)
    sys.exit(2)


if __name__ == "__main__":
    if sys.version_info < OLDEST_PYTHON:
        refuse(OLD_PYTHON)
    # In a checkout, the package beside this folder need not be installed.
    sys.path.append(str(Path(__file__).resolve().parents[1]))
    if find_spec("aurora_spark") is None:
        refuse(NOT_SHIPPED)
    from aurora_spark.cli import main

    sys.exit(main(["estimate", *sys.argv[1:]], spark_only="jobs/estimate_effects.py always uses Spark"))
