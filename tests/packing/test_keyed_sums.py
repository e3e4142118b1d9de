import numpy as np
import pandas as pd
import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from aurora_spark.core import folds
from aurora_spark.packing.fold_sums import FoldSums
from aurora_spark.packing.keyed_sums import Bins, all_merged
from aurora_spark.packing.metrics import Metric

WIDE = st.sampled_from([-(2**63), -1, 0, 2**63 - 1])
ROW = st.tuples(WIDE, st.none() | WIDE, st.sampled_from(["a", "", None]), st.integers(-9, 9), WIDE)


@given(st.lists(ROW, min_size=1, max_size=40), st.integers(1, 7))
def test_merged_rows_are_those_of_a_plain_loop_whatever_the_keys(rows, size):
    kinds = {"a": pa.int64(), "b": pa.int64(), "c": pa.string(), "n": pa.int64(), "first": pa.int64()}
    table, expected = pa.table([*zip(*rows, strict=True)], schema=pa.schema(kinds)), {}
    for *key, n, first in rows:
        total, least = expected.get(tuple(key), (0, first))
        expected[tuple(key)] = total + n, min(least, first)
    chunks = (table[start : start + size] for start in range(0, len(table), size))
    (found,) = all_merged(chunks, {"n": "sum", "first": "min"})
    assert len(found) == len(expected)
    assert {(row["a"], row["b"], row["c"]): (row["n"], row["first"]) for row in found.to_pylist()} == expected


def test_bins_give_the_same_sums_from_an_array_and_from_a_hash_table():
    codes, values = np.array([7, 2, 7, 0]), np.array([1.0, 2.0, 4.0, 0.0])
    for size in (8, 10**12):
        bins = Bins(codes, size)
        assert dict(zip(bins.found, bins.sum(values), strict=True)) == {0: 0, 2: 2, 7: 5}


def test_a_logs_sums_by_fold_are_bounded_and_the_same_however_its_rows_are_split(monkeypatch):
    monkeypatch.setattr(folds, "MOST_SUMS", 4000)
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"hash": rng.integers(-(2**62), 2**62, 3000), "arm": rng.integers(3, size=3000), "x": 1.0})
    rows["group"], found = np.arange(3000) // 150, []
    for n_parts in (1, 20):
        parts = [FoldSums() for _ in range(n_parts)]
        for part, own in zip(parts, np.split(np.arange(3000), n_parts), strict=True):
            hashes, arm, x, group = (rows[name].to_numpy()[own] for name in rows)
            part.add_rows(hashes, arm, ["a", "b", " B"], [pa.array(group)], [x], 10)
        total = sum(parts, FoldSums())
        assert total.n_folds == 80
        found.append(total.of_comparison((3,), ["a", "b"], Metric("m", 0, None, 2), np.full((2, 10), 0.05), 80))
    own = rows.query("group == 3 and arm > 0")
    np.testing.assert_array_equal(found[0], found[1])
    np.testing.assert_array_equal(found[0].numerator[1], 2 * np.bincount(own["hash"] % 80, minlength=80))
    np.testing.assert_allclose(found[0].denominator.sum(axis=1), 0.5)
