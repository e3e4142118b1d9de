import numpy as np
import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from aurora_spark.packing import rows, streams
from aurora_spark.packing.layout import resolve
from aurora_spark.packing.row_stats import RowStats
from aurora_spark.settings import Settings

LAYOUT = resolve(Settings(), ["advertiser_id", "bucket", "arm", "cost", "clicks"], [], ".")


@given(st.lists(st.integers(1, 400), min_size=1, max_size=12), st.integers(1, 40))
def test_chunks_hold_whole_units_and_stay_small_however_large_a_unit_is(sizes, batch):
    unit = np.repeat(np.arange(len(sizes)), sizes)
    ones = np.ones(len(unit))
    table = pa.table(
        {"k0": unit, "bucket": np.arange(len(unit)) % 4, "arm": ones, "m0": ones, "m1": ones, "order": unit}
    )
    clean = (rows.clean(part, LAYOUT, RowStats.empty()) for part in streams.gather_batches(table.to_batches(batch), 20))
    chunks = [chunk.to_pandas() for chunk, _ in streams.whole_units(clean, LAYOUT, size=20)]
    totals = [total for chunk in chunks for total in chunk.groupby("k0")["m0"].sum().items()]
    assert totals == list(enumerate(sizes))
    assert max(map(len, chunks)) < 2 * 20 + batch
