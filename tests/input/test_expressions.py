"""What the local engine makes of Spark SQL: the same values as Spark, or a refusal."""

from datetime import UTC, date, datetime
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet

from aurora_spark import SettingsError, estimate_effects
from aurora_spark.engines.interface import Selection
from aurora_spark.errors import NeedsSparkError
from aurora_spark.input.files.location import Location
from aurora_spark.input.formulas import SqlAggregate
from aurora_spark.packing.row_stats import RowStats
from aurora_spark.packing.rows import take_notes
from aurora_spark.settings import Settings
from tests.support import assert_same_effects, engine_named

ROWS = pa.table(
    {
        "n": pa.array([0, 7, -7, None], pa.int32()),
        "big": [2**53 + 1, 2**53, 0, None],
        "x": [0.1, float("nan"), -2.5, None],
        "single": pa.array([0.1, 0.5, 1, None], pa.float32()),
        "money": pa.array([Decimal("0.10"), Decimal("2.50"), Decimal(0), None]),
        "kind": ["click", "Click ", "it's é", None],
        "Odd name": ["a_b", "axb", "", None],
        "tiny": pa.array([100, 1, 0, None], pa.int8()),
        "wide": pa.array([1, 0, 2, None], pa.decimal128(38, 0)),
        "flag": [True, False, True, None],
        "day": [date(2026, 6, 1), date(2026, 6, 7), date(2025, 12, 31), None],
        "clock": [datetime(2026, 6, 1, 23, 59), datetime(2026, 6, 2), datetime(2026, 3, 8, 2, 30), None],
        "instant": [datetime(2026, 6, 1, hour, tzinfo=UTC) for hour in (0, 12, 23)] + [None],
        "s": [{"a": 1}, {"a": 2}, {"a": None}, None],
    }
)
CONDITIONS = {
    "kind = 'click'": [0],
    'KIND == "click" OR n <> 7': [0, 2],
    r"kind = 'it\'s é'": [2],
    "kind = '; DROP TABLE chunk --'": [],
    "lower(trim(kind)) IN ('click', NULL)": [0, 1],
    "kind NOT IN ('click', NULL)": [],
    "kind > 'Z' AND length(kind) = 6": [2],
    "`odd name` LIKE 'a_b' AND kind NOT LIKE '%C%'": [0],
    "kind ILIKE 'CLICK%'": [0, 1],
    "startswith(kind, 'cl') OR contains(`odd name`, 'x')": [0, 1],
    "n <=> NULL": [3],
    "NOT n BETWEEN -7 AND 0": [1],
    "n % 2 = -1": [2],
    "n / 2 = 3.5": [1],
    "n <> 0 AND 7 / n > 0": [1],
    "n = '7'": [1],
    "big = 9007199254740993": [0],
    "x > 1e300": [1],
    "x = 0.1 AND money = 0.1 AND NOT isnan(x)": [0],
    "single = 0.1": [],
    "flag": [0, 2],
    "flag IS NOT TRUE": [1, 3],
    "day >= '2026-06-01' AND day < DATE '2026-06-07'": [0],
    "dayofweek(day) = 1 OR year(day) = 2025": [1, 2],
    "to_date(clock) = day AND hour(clock) = 23": [0],
    "clock >= '2026-06-02'": [1],
    "instant >= '2026-06-01T14:00:00+02:00'": [1, 2],
    "s.a = 2": [1],
    "n / 100.0 * 100 <= 7": [0, 1, 2],
    "tiny * tiny = 10000": [0],
    "single + single * 3 > 0.4": [0, 1, 2],
    "n IN ('7', '8')": [1],
    "CAST(money * -1 AS INT) = -2": [1],
    "true": [0, 1, 2, 3],
}
TERMS = {
    "n * 2 + 1": [1, 15, -13, None],
    "CASE WHEN flag THEN x ELSE 0 END": [0.1, 0, -2.5, 0],
    "CASE kind WHEN 'click' THEN money END": [0.1, None, None, None],
    "if(n > 0, 1.5, -n)": [0, 1.5, 7, None],
    "least(n, 5)": [0, 5, -7, 5],
    "try_divide(14, n)": [None, 2, -2, None],
    "14 / nullif(abs(n), 0)": [None, 2, 2, None],
    "coalesce(money * n, 9)": [0, 17.5, 0, 9],
    "n / 100.0": [0, 0.07, -0.07, None],
    "CAST(flag AS INT)": [1, 0, 1, None],
}
TEXT = """row,id,cost,seen,day,price,budget,paid,version,stamp,zoned,long,Cost (€) a.b
0,007,0.5,true,2026-06-01,$9.00,10,1,1.10,13/03/2026 1:03 PM,2026-06-01 14:30:00.000 Z,9007199254740993,5 €
1,7,2,False,2026-06-02,"1,234.50",9,0,1.1,01/04/2026 1:00,2026-06-01T14:30:00+02:00,9007199254740992,10 €
2,8,,t,,N/A,100,,2,,,,
"""
OF_TEXT = {
    "cost > 0": [0, 1],
    "id = 7": [0, 1],
    "id = '7'": [1],
    "seen AND cost * 2 = 1": [0],
    "day > DATE '2026-06-01'": [1],
    "id LIKE '00%' OR seen IS NULL": [0],
    "least(price, budget) = 9": [0, 1],
    "price > 1000 OR price IS NULL": [1, 2],
    "paid AND paid = TRUE": [0],
    "version = '1.10'": [0],
    "stamp = '2026-03-13 13:03:00' OR hour(stamp) = 1": [0, 1],
    "zoned < '2026-06-01T13:00:00Z'": [1],
    "long = 9007199254740993": [0],
    "`COST (€) A.B` > 9": [1],
    "seen = 1": [0, 2],
    "coalesce(id, version) = '007' OR CASE WHEN paid THEN 'none' ELSE version END = '2'": [0, 2],
}
REFUSED = [
    "kind RLIKE 'c'",
    "hash(n) > 0",
    "rand() < 0.5",
    "day < current_date",
    "n IN (SELECT 1)",
    "true; SELECT 1",
    "read_text('/etc/hostname') IS NULL",
    "kind = 'it''s é'",
    r"`odd name` LIKE 'a\_b'",
    "kind = '${user.name}'",
    "kind > 1",
    "flag = 1",
    "n",
    "x IN ('0.1')",
    "CAST(x AS STRING) = '0.1'",
    "wide > 0.5",
    "money / 3 > 0.0333333",
    "instant >= '2026-06-01'",
    "to_date(instant) = day",
    "day = '2026-6-1'",
    "n >",
    # These only fail on the rows' values.
    "7 / n > 0",
    "CAST(x AS INT) = 0",
    "n * 2147483647 > 0",
    "upper(kind) = 'CLICK'",
]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sql")
    parquet.write_table(ROWS.append_column("row", pa.array(range(4))), folder / "typed")
    (folder / "text").write_text(TEXT)
    return folder


def evaluate(engine, path, conditions=(), terms=(), where=None):
    """The rows that pass each condition, and each term's values."""
    aggregates = [SqlAggregate("count_if", sql) for sql in conditions] + [SqlAggregate("sum", sql) for sql in terms]
    table = engine_named(engine).open(Location(str(path)), Settings(unit="row", arm="id"))
    selection = Selection({"k0": "row"}, {f"m{i}": one for i, one in enumerate(aggregates)}, ["k0"], where, True)
    rows = take_notes(table.select(selection).to_arrow(), RowStats.empty()).sort_by("k0")
    values = [rows[f"m{i}"].cast(pa.float64(), safe=False).to_pylist() for i in range(len(aggregates))]
    passing = {sql: np.flatnonzero(own).tolist() for sql, own in zip(conditions, values, strict=False)}
    return passing | dict(zip(terms, values[len(conditions) :], strict=True))


def assert_expected(engine, files):
    assert evaluate(engine, files / "typed", CONDITIONS) == CONDITIONS
    assert evaluate(engine, files / "typed", terms=TERMS) == {sql: pytest.approx(own) for sql, own in TERMS.items()}
    assert evaluate(engine, files / "text", OF_TEXT) == OF_TEXT
    assert evaluate(engine, files / "text", terms=["id + 1"], where="cost < 1") == {"id + 1": [8]}


def test_the_local_engine_gives_the_expected_values(files):
    assert_expected("local", files)


@pytest.mark.parametrize("ansi", ["true", "false"])
def test_so_does_spark_in_either_mode_and_any_zone(spark, files, ansi):
    from aurora_spark.engines.spark.overrides import temporarily

    with temporarily(spark, {"spark.sql.ansi.enabled": ansi, "spark.sql.session.timeZone": "America/Los_Angeles"}):
        assert_expected("spark", files)


@pytest.mark.parametrize("sql", REFUSED)
def test_what_the_engines_may_read_differently_is_left_to_spark(files, sql):
    with pytest.raises(NeedsSparkError, match="the SQL"):
        evaluate("local", files / "typed", [sql])


def test_a_column_that_is_absent_or_twice_in_a_text_file_is_named(engine, tmp_path):
    (path := tmp_path / "a.csv").write_text("row,id,x,x\n0,1,2,3\n")
    for sql in ("nope > 1", "x > 1"):
        with pytest.raises(SettingsError, match=r"not valid here.*'row', 'id', 'x'") as raised:
            evaluate(engine, path, [sql])
        assert "_aurora" not in str(raised.value)


def test_an_absent_column_is_an_error(traffic):
    with pytest.raises(SettingsError, match="`metrics=` 'nope > 1' is not valid here: there is no column 'nope'"):
        estimate_effects(traffic, metrics={"m": "count_if(nope > 1)"})


def test_aggregates_and_a_filter_give_the_result_of_columns_made_by_hand(traffic):
    metrics = {
        "a": "100 * count_if(clicks / impressions > 0.03 OR arm = '(*/') / count(*)",
        "b": "sum(cost * clicks)/clicks",
    }
    result = estimate_effects(traffic, metrics=metrics, where="bucket < 3", method="mean")
    rows = traffic.query("bucket < 3").eval("high = clicks / impressions > 0.03").eval("product = cost * clicks")
    expected = estimate_effects(rows, metrics={"a": "100*high/count(*)", "b": "product/clicks"}, method="mean")
    assert_same_effects(result.effects, expected.effects)
