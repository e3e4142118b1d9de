"""A text file's columns get the types that the same values would have in Parquet, wherever in the file they show."""

import pandas as pd
import pytest

from aurora_spark import DataError, estimate_effects
from aurora_spark.input.delimited.dialect import HEAD_BYTES
from tests.input.test_expressions import evaluate
from tests.support import assert_same_effects, fit_files, saved, to_pandas

# So many rows lie beyond the part of a file that is read when it is opened.
MANY = HEAD_BYTES // 5


def column(folder, first, last):
    """A file whose column `x` has one value in MANY rows, and then others."""
    lines = (f'{row:06},1,"{value}"\n' for row, value in enumerate([*[first] * MANY, *last]))
    return saved(folder, "a.csv", "".join(["row,id,x\n", *lines]).encode())


def test_sql_and_metrics_give_the_same_effects_from_csv_as_from_parquet(engine, tmp_path, traffic):
    rows = traffic.query("advertiser_id < 100").assign(cost=lambda rows: (rows["cost"] * 30).round(2), budget=900)
    rows = rows.assign(day=pd.Timestamp("2026-03-11") + pd.to_timedelta(rows["bucket"], "D"))
    settings = {"metrics": {"m": "sum(least(cost, budget))/clicks"}, "where": "cost > 0.5 AND day < '2026-03-14'"}
    typed = rows.assign(cost=rows["cost"].map("${:,.2f}".format), day=rows["day"].dt.strftime("%d/%m/%Y"))
    typed.to_csv(tmp_path / "a.csv", index=False, sep=";")
    expected = estimate_effects(rows.astype({"advertiser_id": str}), method="ccl", **settings).effects
    assert_same_effects(fit_files(engine, tmp_path / "a.csv", **settings).effects, expected)


@pytest.mark.parametrize(
    ("first", "last", "sql"),
    [
        ("", ["9", "$10.50"], "x > 9.5"),
        ("NA", ["9", "10"], "x > 9.5"),
        ("", ["", "SAVE10"], "x IS NOT NULL"),
        ("0", ["0", "0.5"], "x > 0"),
        ("5", ["05", "five"], "x = 'five'"),
        ("01/06/2026", ["02/06/2026", "13/06/2026"], "x > '2026-06-02'"),
        ("06/01/2026", ["06/02/2026", "06/13/2026"], "x > '2026-06-02'"),
    ],
)
def test_the_last_rows_of_a_long_file_count_too(tmp_path, first, last, sql):
    assert evaluate("local", column(tmp_path, first, last), [sql]) == {sql: [MANY + 1]}


def test_spark_searches_a_long_file_for_the_order_of_its_dates(spark, tmp_path):
    path = column(tmp_path, "01/06/2026", ["13/06/2026"])
    assert evaluate("spark", path, ["day(x) = 13"]) == {"day(x) = 13": [MANY]}


@pytest.mark.parametrize(
    ("first", "last", "sql", "message"),
    [
        ("5", "five", "x > 1", "'x' holds 'five', which is not a number"),
        ("3.5%", "4%", "x > 1", "'x' holds '3.5%', which is not a number"),
        ("1", "2", "x", "'x' holds '2', and the SQL needs true or false"),
        ("2026-06-01", "2026-06-01 12:00", "x > '2026-06-01'", "and the SQL needs dates"),
        ("13/06/2026", "06/14/2026", "month(x) = 6", "'06/14/2026'.*in the order of the column's other dates"),
        ("01/06/2026", "02/06/2026", "month(x) = 6", "its day or its month first.*`date_order=`"),
    ],
)
def test_a_value_that_does_not_fit_is_refused_and_never_null(tmp_path, first, last, sql, message):
    path = column(tmp_path, first, [last])
    with pytest.raises(DataError, match=message):
        fit_files("local", path, unit="row", bucket="id", value="id", where=sql)


def test_a_filter_may_drop_the_words_in_a_column_of_numbers(tmp_path):
    path = saved(tmp_path, "a.csv", b"advertiser_id,bucket,z\na,0,1\na,1,pending\na,2,$3\n")
    assert to_pandas(fit_files("local", path, value="z", where="z <> 'pending'").effects)["estimate"].tolist() == [2]


@pytest.mark.parametrize(
    ("form", "first_day", "order", "last_day"),
    [
        ("%d/%m/%Y", 10, None, "2026-03-13"),
        ("%m/%d/%y %I:%M %p", 10, "day-first", "2026-03-13"),
        ("%d.%m.%Y", 1, None, "2026-03-04"),
        ("%d/%m/%Y", 1, "day-first", "2026-03-04"),
        ("%m-%d-%Y", 1, "month-first", "2026-03-04"),
    ],
)
@pytest.mark.parametrize("save", ["to_csv", "to_parquet"])
def test_a_columns_own_dates_give_their_order_before_the_setting(
    tmp_path, traffic, save, form, first_day, order, last_day
):
    rows = traffic.query("advertiser_id < 30")
    days = pd.Timestamp(2026, 3, first_day) + pd.to_timedelta(rows["bucket"], "D")
    getattr(rows.assign(day=days.dt.strftime(form)), save)(tmp_path / "a", index=False)
    models = fit_files("local", tmp_path / "a", time="day", date_order=order).models
    assert last_day in models.set_index("term")["setting"]["last_day"]
