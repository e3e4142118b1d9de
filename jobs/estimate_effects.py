"""spark-submit jobs/estimate_effects.py FLAGS: `aurora-spark estimate FLAGS`, always on Spark."""

import sys
from importlib.util import find_spec
from pathlib import Path

NOT_SHIPPED = (
    "The driver has this file but not the aurora_spark package. Install the package there, or build its wheel with "
    "`pip wheel --no-deps .` and pass that to spark-submit with --py-files."
)

if __name__ == "__main__":
    # In a checkout, the package beside this folder need not be installed.
    sys.path.append(str(Path(__file__).resolve().parents[1]))
    if find_spec("aurora_spark") is None:
        print(f"aurora-spark: error: {NOT_SHIPPED}", file=sys.stderr)
        sys.exit(2)
    from aurora_spark.cli import main

    sys.exit(main(["estimate", *sys.argv[1:]], spark_only="jobs/estimate_effects.py always uses Spark"))
