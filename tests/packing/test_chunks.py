"""The shuffle's two sides, with a sort in Arrow between them."""

import datetime as dt
import pickle
from contextlib import nullcontext
from decimal import Decimal
from functools import reduce

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aurora_spark.core.passes import merge
from aurora_spark.engines.spark.packing_udfs import cut_attributes, cut_partition, pack_partition
from aurora_spark.errors import ReadError
from aurora_spark.packing import checksums, streams
from aurora_spark.packing.attribute_join import JoinKey
from aurora_spark.packing.chunks import FIRST, HASH_PARTITION, SHUFFLE_CHUNK_BYTES, Cutter
from aurora_spark.packing.layout import resolve
from aurora_spark.settings import Settings

VALUES = {
    pa.string(): st.text(max_size=3),
    pa.large_string(): st.just(""),
    pa.binary(): st.binary(max_size=3000),
    pa.bool_(): st.booleans(),
    pa.int8(): st.integers(-128, 127),
    pa.float32(): st.floats(width=32, allow_nan=False),
    pa.date32(): st.dates(),
    pa.timestamp("us"): st.datetimes(dt.datetime(1900, 1, 1), dt.datetime(2200, 1, 1)),
    pa.decimal128(20, 2): st.integers(-(10**19), 10**19).map(lambda cents: Decimal(cents) / 100),
}


def through_the_shuffle(cutter, runs, batch):
    chunks = pa.concat_tables(cutter.cut(cutter.sort(run)) for run in runs).sort_by(FIRST)
    for hash_partition in cutter.hash_partitions:
        own = chunks.filter(np.equal(chunks[HASH_PARTITION], hash_partition))
        yield list(cutter.merge(own.slice(start, batch) for start in range(0, len(own), batch)))


@given(st.data(), st.sampled_from(list(VALUES)), st.booleans(), st.integers(1, 3))
def test_every_row_arrives_in_order_in_its_units_hash_partition(data, kind, nullable, batch):
    kinds = pa.schema([pa.field("order", pa.int64(), False), pa.field("x", kind, nullable), ("weight", pa.int64())])
    values = st.none() | VALUES[kind] if nullable else VALUES[kind]
    row = st.fixed_dictionaries({"order": st.integers(-5, 5), "x": values, "weight": st.integers(1, 9)})
    runs = data.draw(st.lists(st.lists(row, min_size=1, max_size=20), min_size=1, max_size=3))
    tables = [pa.Table.from_pylist(run, kinds) for run in runs]
    hash_partitions = through_the_shuffle(Cutter(kinds, "order", (4, 9, 2), True), tables, batch)
    arrived = [[row for table in hash_partition for row in table.to_pylist()] for hash_partition in hash_partitions]
    assert sorted(map(repr, sum(arrived, []))) == sorted(map(repr, pa.concat_tables(tables).to_pylist()))  # noqa: RUF017
    orders = [[row["order"] for row in hash_partition] for hash_partition in arrived]
    assert orders == [sorted(hash_partition) for hash_partition in orders]
    assert sum(len(set(hash_partition)) for hash_partition in orders) == len(set().union(*orders))


def test_merging_holds_about_one_chunk_for_each_run():
    kinds, rng = pa.schema([pa.field("order", pa.int64(), False)]), np.random.default_rng(0)
    runs = [pa.table([rng.integers(0, 10**9, 50_000)], schema=kinds) for _ in range(5)]
    [tables] = through_the_shuffle(Cutter(kinds, "order", (0,), False), runs, batch=1)
    assert sum(map(len, tables)) == 250_000
    assert max(map(len, tables)) <= 5 * SHUFFLE_CHUNK_BYTES // 8


class TestChecksums:
    LAYOUT = resolve(Settings.of(metrics={"m": "x/y"}), ["advertiser_id", "bucket", "arm", "x", "y"], [], ".")
    UNIT = np.arange(6000) // 6
    ROWS = pa.table(
        {"k0": UNIT, "bucket": np.arange(6000) % 3, "arm": ["a", "b"] * 3000}
        | {"m0": np.sqrt(np.arange(6000)), "m1": UNIT * 0.0, "weight": np.ones(6000, np.int64)}
    )

    def found_checksums(self, *runs):
        cutter = Cutter(self.ROWS.schema, "k0", (0, 1), True)
        return reduce(merge, (checksums.of_run(cutter.sort(run), "k0", self.LAYOUT) for run in runs))

    def test_neither_order_nor_splits_nor_summing_nor_rounding_break_one(self):
        twice = pa.concat_tables([self.ROWS] * 2).take(np.random.default_rng(0).permutation(12_000))
        [summed] = streams.summed([twice], self.LAYOUT)
        summed = summed.set_column(3, "m0", [summed["m0"].to_numpy() * (1 + 1e-15)])
        found, fitted = self.found_checksums(twice[:5000], twice[5000:]), self.found_checksums(summed)
        assert [found[hash_partition].matches(fitted[hash_partition]) for hash_partition in (0, 1)] == [True, True]

    @pytest.mark.parametrize(
        ("alias", "changes"),
        [
            ("k0", {9: 2}),
            ("bucket", {9: 7}),
            ("arm", {0: "b", 3: "a"}),
            ("m0", {9: 3.01}),
            ("m0", {1: 2.0, 4: 1.0}),
            ("m1", {9: np.nan}),
            ("weight", {9: 2}),
        ],
    )
    def test_any_change_breaks_one(self, alias, changes):
        rows = self.ROWS.to_pydict()
        rows[alias] = [changes.get(place, value) for place, value in enumerate(rows[alias])]
        with pytest.raises(ReadError):
            checksums.require_unchanged(self.found_checksums(pa.table(rows)), self.found_checksums(self.ROWS))

    @pytest.mark.parametrize("change", [{}, {"a0": 2.5}, {"a0": None}, {"a1": "other"}, {"k0": 5000}])
    def test_a_change_to_the_table_of_attributes_breaks_one(self, change):
        settings = Settings.of(metrics={"m": "x/y"}, covariates="age", segments="kind")
        names = ["advertiser_id", "bucket", "arm", "x", "y"]
        layout = resolve(settings, names, ["kind"], ".", None, ["advertiser_id", "age", "kind"])
        kinds = streams.clean_schema(self.ROWS.schema, layout, is_summed=False)
        cutter = Cutter(kinds, "k0", (0, 1), False, JoinKey(["k0"], [], False))

        def packed_checksums(units):
            shuffled = pa.Table.from_batches(
                [
                    *cut_attributes(cutter, layout, pa.Table.from_pylist(units).to_batches()),
                    *cut_partition(cutter, layout, None, self.ROWS.drop_columns("weight").to_batches()),
                ]
            )
            in_order = shuffled.take(np.argsort(shuffled[FIRST].fill_null(-1), kind="stable"))
            return pickle.loads(next(pack_partition(cutter, layout, in_order.to_batches()))["checksums"][0].as_py())

        units = [{"k0": n, "a0": n / 7, "a1": "ab"[n % 2], "a2": 1.0} for n in range(1000)]
        found, fitted = packed_checksums([units[-1] | change, *units[:-1]]), packed_checksums(units)
        with pytest.raises(ReadError) if change else nullcontext():
            checksums.require_unchanged(found, fitted)
