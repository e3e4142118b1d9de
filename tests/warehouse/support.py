"""The settings of the simulated warehouse, and its analysis by hand."""

import numpy as np
import pandas as pd
import pyarrow as pa

from aurora_spark import estimate_effects
from aurora_spark.input.types import as_in_spark

METRICS = {
    "cpc": "cost/count_if(event_type = 'click')",
    "ctr": "count_if(event_type = 'click')/count_if(event_type = 'impression')",
    "spend": "cost/count(users)",
}
UNTIMED = {"user": "user_id", "by": "experiment", "metrics": METRICS, "method": "aggregate"}
SETTINGS = UNTIMED | {"time": "ts", "exposed_at": "exposed_at"}
FLAGS = ["--user", "user_id", "--by", "experiment", "--time", "ts", "--exposed-at", "exposed_at"]
FLAGS += [word for name, text in METRICS.items() for word in ("--metric", f"{name}={text}")]
START = pd.Timestamp("2026-03-09", tz="UTC")
DAY, SECOND = pd.Timedelta(days=1), pd.Timedelta(seconds=1)
# A limit that the simulated effects are far from, so that it passes unless the data are in doubt.
LOOSE = {"guardrails": {"cpc": 5.0}}


def as_spark(spark, rows):
    from pyspark.sql.pandas.types import from_arrow_schema

    from aurora_spark.engines.spark.driver_rows import as_frame

    table = pa.Table.from_pandas(rows, preserve_index=False)
    table = pa.table([one.cast(as_in_spark(one.type), safe=False) for one in table.columns], table.column_names)
    return as_frame(spark, table, from_arrow_schema(table.schema, prefer_timestamp_ntz=True))


def doubts(result):
    """Returns each warning's subject, after its experiment and arm, or "" where it is about all."""
    rows = result.diagnostics.query("warning").fillna({"experiment": "", "arm": ""})
    return set(zip(rows["experiment"], rows["arm"], rows["subject"], strict=True))


def held_back(result):
    """Returns the experiments and arms whose guardrails did not pass."""
    rows = result.diagnostics.query("diagnostic == 'guardrail' and subject != 'passed'")
    return set(zip(rows["experiment"], rows["arm"], strict=True))


def run(events, assignments, **settings):
    return estimate_effects(events, assignments=assignments, **SETTINGS | settings)


def joined(events, assignments):
    rows = events.merge(assignments)
    return rows[rows["ts"] >= rows["exposed_at"]]


def said(result, diagnostic, subject, **scope):
    rows = result.diagnostics
    rows = rows[(rows["diagnostic"] == diagnostic) & (rows["subject"].fillna("") == (subject or ""))]
    for name, value in scope.items():
        rows = rows[rows[name] == value]
    return rows[rows["segment_column"].isna()]


def raw(result):
    return result.effects.set_index(["experiment", "advertiser_id", "arm", "metric"])["raw_estimate"].sort_index()


def post_stratified(events, assignments, arm="treatment", zone="UTC"):
    """Each unit's raw effects in one experiment, as the textbook has them."""
    users = assignments.assign(cohort=assignments["exposed_at"].dt.tz_convert(zone).dt.date)
    sizes = users.groupby(["cohort", "arm"]).size().unstack()
    everyone = sizes.sum(axis=1)[sizes[["control", arm]].notna().all(axis=1)]
    rows = joined(events, users).assign(
        clicks=lambda rows: rows["event_type"] == "click", impressions=lambda rows: rows["event_type"] == "impression"
    )
    sums = rows.groupby(["arm", "advertiser_id", "cohort"])[["cost", "clicks", "impressions"]].sum()
    levels = []
    for name in ("control", arm):
        weights = (everyone / everyone.sum() / sizes[name]).fillna(0)
        mean = sums.loc[name].mul(weights, level="cohort", axis=0).groupby("advertiser_id").sum()
        mean = mean.reindex(np.unique(rows["advertiser_id"]), fill_value=0)
        ratios = {"cpc": mean["cost"] / mean["clicks"], "ctr": mean["clicks"] / mean["impressions"]}
        levels.append(pd.DataFrame(ratios | {"spend": mean["cost"]}))
    return (levels[1] - levels[0]).stack()


def assert_post_stratified(result, events, assignments, experiment, arm="treatment", zone="UTC"):
    expected = post_stratified(events, assignments[assignments["experiment"] == experiment], arm, zone)
    found = raw(result).loc[experiment].xs(arm, level="arm").dropna()
    assert len(found) > 50
    np.testing.assert_allclose(found, expected.loc[found.index], atol=1e-12)
