"""Expressions drawn from the allowed forms: the local engine gives Spark's values in either ANSI mode, or declines.

AURORA_SQL_DRAWS and AURORA_SQL_SEED ask for a longer or another search.
"""

import os
import random
import re
from datetime import UTC, date, datetime
from decimal import Decimal

import pyarrow as pa
import pytest
from pyarrow import parquet

from aurora_spark.errors import DataError, NeedsSparkError
from tests.input.test_expressions import evaluate

N_DRAWS, SEED = int(os.environ.get("AURORA_SQL_DRAWS", 120)), int(os.environ.get("AURORA_SQL_SEED", 0))
N_ROWS, DEPTH = 24, 3
# So many expressions share one of Spark's jobs.
AT_ONCE = 30


def decimals(*texts):
    return [*map(Decimal, texts)]


# Each column's type, the values that its rows are drawn from, and how a text file spells one.
COLUMNS = {
    "tiny": (pa.int8(), [0, 1, 100, -7], str),
    "n": (pa.int32(), [0, 7, -7, 100, 3], str),
    "big": (pa.int64(), [2**53 + 1, 2**53, 7, 0], str),
    "single": (pa.float32(), [0.1, 0.5, 7, 16_777_216], str),
    "x": (pa.float64(), [0.1, -2.5, 7, 0, 1234.5, 1e-7], "${:,.7f}".format),
    "odd": (pa.float64(), [float("nan"), float("inf"), -0.0, 0.5], str),
    "money": (pa.decimal128(9, 2), decimals("0.10", "2.50", "0", "-7", "1234.50"), "{:,}".format),
    "wide": (pa.decimal128(38, 0), decimals("0", "1", "7"), str),
    "fine": (pa.decimal128(38, 18), decimals("0.1", "0.123456789012345678", "7"), str),
    "kind": (pa.string(), ["click", "Click", "a_b", "é", "7x"], str),
    "code": (pa.string(), ["7", "007", "10", "1.10"], str),
    "flag": (pa.bool_(), [True, False], str),
    "day": (pa.date32(), [date(2026, 6, 1), date(2026, 6, 14), date(2025, 12, 31)], "{:%d/%m/%Y}".format),
    "clock": (pa.timestamp("us"), [datetime(2026, 6, 1), datetime(2026, 3, 8, 2, 30)], "{:%d %b %Y %H:%M}".format),
    "instant": (pa.timestamp("us", "UTC"), [datetime(2026, 6, 1, hour, tzinfo=UTC) for hour in (0, 23)], str),
}
# N is a number, T a text, D a time and B a truth. The first list of each has the forms with no operands.
GRAMMAR = {
    "N": (
        "tiny; n; big; single; x; odd; money; wide; fine; n; x; money; 0; 2; 7; 100; 0.1; 0.5; 100.0; 1e0; NULL",
        "(N + N); (N - N); (N * N); (N / N); (N % N); (N / 100.0); (- N); abs(N); try_divide(N, N); least(N, N); "
        "greatest(N, N); coalesce(N, N); nvl(N, N); nullif(N, N); if(B, N, N); CASE WHEN B THEN N END; "
        "CASE T WHEN T THEN N ELSE N END; CAST(N AS DOUBLE); CAST(N AS INT); CAST(B AS BIGINT); CAST(T AS DOUBLE); "
        "length(T); year(D); month(D); day(D); hour(D); dayofweek(D)",
    ),
    "T": (
        "kind; kind; code; 'click'; '7'; '007'; 'C'",
        "lower(T); upper(T); trim(T); coalesce(T, T); least(T, T); if(B, T, T); CAST(N AS STRING); CAST(D AS STRING)",
    ),
    "D": (
        "day; day; clock; clock; instant; DATE '2026-06-01'",
        "to_date(D); CAST(D AS TIMESTAMP_NTZ); CAST(D AS DATE); coalesce(D, D); greatest(D, D)",
    ),
    "B": (
        "flag; flag; TRUE",
        "(N = N); (N <> N); (N < N); (N <= N); (N > N); (N >= N); (N <=> N); (N IN (N, N)); (N BETWEEN N AND N); "
        "(N = '7'); (N > '0.5'); (N IN ('7', '0')); (N IS NULL); isnan(N); (T = T); (T < T); (T IN (T, T)); (T = N); "
        "(T LIKE '%c_'); (T ILIKE 'C%'); (T NOT LIKE '_'); startswith(T, T); endswith(T, T); contains(T, T); (D < D); "
        "(D = D); (D >= '2026-06-01'); (D < '2026-06-01 12:00:00'); (D > '2026-06-01T12:00:00Z'); "
        "(D IN ('2026-06-01')); (D IS NOT NULL); (B AND B); (B OR B); (NOT B); (B IS TRUE); (B = B); "
        "CAST(N AS BOOLEAN)",
    ),
}


def drawn(symbol, depth, rng):
    leaves, operations = (forms.split("; ") for forms in GRAMMAR[symbol])
    if not depth or (depth < DEPTH and rng.random() < 0.5):
        return rng.choice(leaves)
    return re.sub(r"(?<![\w'])[NTDB](?![\w'])", lambda one: drawn(one[0], depth - 1, rng), rng.choice(operations))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("drawn"), random.Random(SEED)
    values = {name: rng.choices([*own, None], k=N_ROWS) for name, (_, own, _) in COLUMNS.items()}
    typed = {name: pa.array(values[name], kind) for name, (kind, _, _) in COLUMNS.items()}
    parquet.write_table(pa.table({"row": range(N_ROWS)} | typed), folder / "typed")
    spelt = [["" if one is None else spell(one) for one in values[name]] for name, (_, _, spell) in COLUMNS.items()]
    lines = [["row", *COLUMNS], *([f"{row:02}", *fields] for row, fields in enumerate(zip(*spelt, strict=True)))]
    (folder / "text").write_text("".join("\t".join(line) + "\n" for line in lines))
    return folder


def first_difference(left, right):
    return next(((a, b) for a, b in zip(left, right, strict=True) if a != b and str(a) != str(b)), None)


@pytest.mark.parametrize("name", ["typed", "text"])
def test_the_local_engine_agrees_with_spark_or_declines(spark, files, name):
    from aurora_spark.engines.spark.overrides import temporarily

    rng, local = random.Random(f"{SEED} {name}"), {}
    for _ in range(N_DRAWS):
        sql = drawn("N", DEPTH, rng) if rng.random() < 0.4 else f"CAST({drawn('B', DEPTH, rng)} AS INT)"
        try:
            local |= evaluate("local", files / name, terms=[sql])
        except NeedsSparkError:
            continue
        except DataError as error:
            # The reader, which both engines share, refuses a word where a number is needed.
            assert "'kind' holds" in str(error)
    print(f"{len(local)} of {N_DRAWS} expressions ran locally")
    assert len(local) > N_DRAWS / 2
    differing = []
    for ansi in ("true", "false"):
        with temporarily(spark, {"spark.sql.ansi.enabled": ansi, "spark.sql.session.timeZone": "America/Los_Angeles"}):
            for start in range(0, len(local), AT_ONCE):
                found = evaluate("spark", files / name, terms=[*local][start : start + AT_ONCE])
                differing += [(ansi, sql, *one) for sql in found if (one := first_difference(local[sql], found[sql]))]
    assert not differing, "\n".join(map(str, differing))
