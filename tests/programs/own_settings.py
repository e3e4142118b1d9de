"""Starts a session under spark-submit, and prints what became of the user's settings."""

import json

from aurora_spark.engines.spark.session import start_session

spark = start_session()
names = ("spark.jars", "spark.sql.extensions", "spark.sql.shuffle.partitions")
print(json.dumps([spark.conf.get(name) for name in names]))
