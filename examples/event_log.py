"""A simulated log with a row for each visit to an advertiser. Usage: python examples/event_log.py events.csv"""

from __future__ import annotations

import sys

from aurora_spark.simulate.users import UserTraffic

if __name__ == "__main__":
    events, _ = UserTraffic(units=1000, users=50_000).events()
    events.to_pandas().round({"cost": 2}).to_csv(sys.argv[1], index=False)
