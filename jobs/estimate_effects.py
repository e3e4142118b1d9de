"""spark-submit jobs/estimate_effects.py FLAGS: `aurora-spark estimate FLAGS`, always on Spark."""

import sys
from pathlib import Path

if __name__ == "__main__":
    # In a checkout, the package beside this folder need not be installed.
    sys.path.append(str(Path(__file__).resolve().parents[1]))
    from aurora_spark.cli import main

    sys.exit(main(["estimate", *sys.argv[1:]], spark_only="jobs/estimate_effects.py always uses Spark"))
