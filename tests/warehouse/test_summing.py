"""The stage's array code gives the same however its rows are split, and holds a bounded number at a time."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest

from aurora_spark.engines.local import by_user as local
from aurora_spark.engines.spark import by_user
from aurora_spark.packing.chunks import FIRST, HASH_PARTITION, Cutter
from aurora_spark.packing.keyed_sums import merged
from aurora_spark.warehouse.grains import BY_AGE, BY_DAY, TALLIES
from tests.support import assert_same_effects, assert_same_small_tables
from tests.warehouse.support import DAY, METRICS, START, assert_post_stratified, run

BY_USER = {"metrics": {"a": "cost/count(users)", "b": "count_users_if(cost > 0)"}, "caps": {"a": 9}}


@pytest.fixture(scope="module")
def skewed(events, assignments):
    """One user has a third of the events, some events have no user, and each user is in three of 36 experiments."""
    position, heavy = np.arange(len(events)), assignments["user_id"].iloc[0]
    users = events["user_id"].mask(position % 3 == 0, heavy).astype("Int64").mask(position % 50 == 1)
    names = assignments["experiment"] + (assignments["user_id"] % 12).astype(str)
    return events.assign(user_id=users), pd.concat([assignments.assign(experiment=names)] * 2)


def test_sparse_experiments_with_a_heavy_user_are_post_stratified(skewed):
    events, assignments = skewed
    result = run(events, assignments)
    for experiment in (assignments["experiment"].iloc[0], "placebo_17"):
        assert_post_stratified(result, events.dropna(subset="user_id"), assignments.drop_duplicates(), experiment)


def test_the_sums_do_not_depend_on_how_many_rows_are_taken_at_a_time(monkeypatch, events, assignments):
    ends = pd.DataFrame({"experiment": ["auction"], "end": [START + 9.5 * DAY]})
    settings = {"before_days": 3, "experiments": ends, "run_id": "a", "dimensions": ["device"], **BY_USER}
    settings["metrics"] = settings["metrics"] | METRICS
    expected = run(events, assignments, **settings)
    sizes = {"SORTED_BYTES": 1, "SUMMED_EVENTS": 7000, "CHUNK_ROWS": 999}
    sizes = {f"engines.local.by_user.{name}": size for name, size in sizes.items()}
    for name, size in (sizes | {"warehouse.matching.LEAST_MATCHES": 1, "packing.keyed_sums.SUMMED_ROWS": 5000}).items():
        monkeypatch.setattr(f"aurora_spark.{name}", size)
    found = run(events.sample(frac=1, random_state=0), assignments[::-1], **settings)
    assert_same_effects(found.effects, expected.effects)
    assert_same_small_tables(found.diagnostics, expected.diagnostics)


def in_one_table(sums, kind, counts_users):
    rows = pa.concat_tables(table for own, table in sums if own == kind)
    if counts_users:
        # Overall, a user counts once, under any one of their days and units. Nothing reads that count by either.
        over_time = pc.field("grain").isin([BY_DAY, BY_AGE])
        rows = rows.filter(~over_time) if kind else rows.drop_columns("m4")
    added = [name for name in rows.column_names if name in TALLIES or re.fullmatch(r"m\d", name)]
    rows = merged(rows.drop_columns("fractions") if kind else rows, dict.fromkeys(added, "sum"))
    return rows.sort_by([(name, "ascending") for name in rows.column_names if name not in added]).to_pandas()


@pytest.mark.parametrize(("chunks_per_batch", "settings"), [(10, {}), (10_000, {}), (10, BY_USER)])
def test_a_spark_worker_holds_only_a_stretch_of_its_partition_even_of_one_users_events(
    monkeypatch, skewed, chunks_per_batch, settings
):
    given, summed = [], local.summed

    def recorded(chunks, users, summing, limits):
        given.extend([users.select([*summing.user_columns]), pa.concat_tables(chunks := [*chunks]), summing])
        return summed(chunks, users, summing, limits)

    monkeypatch.setattr(local, "summed", recorded)
    run(*skewed, **settings)
    users, events, summing = given
    expected = [*summing.of_users(users), *summing.of_events(users, events)]

    monkeypatch.setattr(by_user, "HELD_BYTES", 200_000)
    monkeypatch.setattr("aurora_spark.warehouse.summing.HELD_VALUES", 50_000)
    position, sides, chunks = pa.field(by_user.POSITION, pa.uint16(), nullable=False), [], []
    for number, rows in enumerate((users, events)):
        cutter = Cutter(rows.schema.append(position), position.name, (5, 6, 7), weighted=True)
        sides.append(by_user._Side(number, cutter, summing.n_buckets, None))
        chunks.append(pa.Table.from_batches(sides[-1].cut(rows.to_batches(1000))))
    chunks, held, of_events = pa.concat_tables(chunks, promote_options="default").sort_by(FIRST), [], summing.of_events
    object.__setattr__(summing, "of_events", lambda *rows: held.append([*map(len, rows)]) or of_events(*rows))
    partitions = (chunks.filter(chunks[HASH_PARTITION].to_numpy() == number) for number in (5, 6, 7))
    batches = (own.to_batches(chunks_per_batch) for own in partitions)
    found = [one for own in batches for one in by_user._merged_sums(sides, summing, own)]
    for kind in range(2):
        pd.testing.assert_frame_equal(*(in_one_table(sums, kind, bool(settings)) for sums in (found, expected)))
    assert (np.max(held, axis=0) < [len(users) / 4, len(events) / 8]).all()
