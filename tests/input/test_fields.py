"""Fields of maps, of JSON text and of lists of keys and values, against the same values in plain columns."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import parquet

from aurora_spark import DataError, estimate_effects
from aurora_spark.engines.interface import Selection
from aurora_spark.input.fields import add_fields
from aurora_spark.input.files.location import Location
from aurora_spark.settings import Settings
from tests.support import NASTY, assert_same_effects, engine_named, fit_files, to_pandas

RNG, N = np.random.default_rng(0), 1500
PLAIN = pd.DataFrame(
    {
        "user_id": RNG.integers(300, size=N),
        "shop": RNG.integers(20, size=N),
        "price": np.where(RNG.random(N) < 0.8, RNG.lognormal(2, 1, N).round(2), np.nan),
        "page": RNG.choice(["home", "cart"], N),
    }
).assign(arm=lambda rows: np.where(rows["user_id"] % 2, "treatment", "control"))
PLAIN.loc[0, "price"] = 1.5e7
ROWS = [
    {key: value for key, value in row.items() if value == value}
    for row in PLAIN[["shop", "price", "page"]].to_dict("records")
]
TYPED = pa.struct({"string_value": pa.string(), "int_value": pa.int64(), "double_value": pa.float64()})
OF_TYPE = {str: "string_value", int: "int_value", float: "double_value"}
HOLDERS = {
    "json": pa.array([json.dumps(row) for row in ROWS]),
    "map": pa.array(
        [[(key, str(value)) for key, value in row.items()] for row in ROWS], pa.map_(pa.string(), pa.string())
    ),
    "pairs": pa.array(
        [[{"key": key, "value": {OF_TYPE[type(value)]: value}} for key, value in row.items()] for row in ROWS],
        pa.list_(pa.struct({"key": pa.string(), "value": TYPED})),
    ),
}


def packed(**holders):
    return pa.table({"user_id": PLAIN["user_id"], "arm": PLAIN["arm"]} | holders)


def settings(shop="", price="", page=""):
    """The settings, with a prefix before each of three columns. 9 must be less than 10, and text in quotes stays so."""
    metrics = {
        "price": f"{price}price/count(*)",
        "dear": f"count_if({price}price > 9 AND {page}page <> 'p.page')/count(*)",
    }
    given = {"user": "user_id", "unit": f"{shop}shop", "metrics": metrics, "method": "aggregate"}
    return given | {"where": f"{page}page = 'home' OR coalesce({price}price, 0) < {shop}shop", "run_id": "test"}


def assert_as_plain(effects):
    effects = to_pandas(effects).rename(columns=lambda name: name.rpartition(".")[2]).astype({"shop": int})
    assert_same_effects(effects, estimate_effects(PLAIN, **settings()).effects)


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_field_is_a_column_in_keys_formulas_and_sql(holder):
    table = packed(p=HOLDERS[holder])
    frames = [table, pl.from_arrow(table).lazy(), *[table.to_pandas()] * (holder != "map")]
    for frame in frames:
        effects = estimate_effects(frame, **settings("p.", "p.", "p.")).effects
        assert_as_plain(effects.collect() if isinstance(effects, pl.LazyFrame) else effects)


def test_holders_may_lie_in_each_other_in_files_on_either_engine(engine, tmp_path):
    inner = pa.array([[("inner", json.dumps({"deep": row}))] for row in ROWS], HOLDERS["map"].type)
    table = packed(context=pa.StructArray.from_arrays([inner], ["tags"]), pairs=HOLDERS["pairs"], text=HOLDERS["json"])
    parquet.write_table(table, tmp_path / "events.parquet")
    assert_as_plain(
        fit_files(
            engine, tmp_path / "events.parquet", **settings("context.tags.inner.deep.", "pairs.", "text.")
        ).effects
    )
    packed(p=HOLDERS["json"]).to_pandas().to_csv(tmp_path / "events.csv", index=False)
    assert_as_plain(fit_files(engine, tmp_path / "events.csv", **settings("p.", "p.", "p.")).effects)


def test_both_engines_take_any_key_and_find_nothing_in_broken_json(engine, tmp_path):
    key = NASTY.replace(".", "")
    texts = [json.dumps({key: "a", "0": "b"}), '{"0": null}', "not JSON", '["c"]', "", None, '{"0": {"x": 1}}']
    parquet.write_table(pa.table({"p": texts}), tmp_path / "rows.parquet")
    named = Settings.of(unit=[f"p.{key}", "p.0", "p.absent"])
    table = add_fields(engine_named(engine).open(Location(str(tmp_path / "rows.parquet")), named), named)
    assert table.names == ["p", *named.unit[:2]]
    rows = table.select(Selection({"k0": named.unit[0], "k1": "p.0"}, {}, (), None, True)).to_arrow()
    assert rows.to_pydict() == {"k0": ["a", *[None] * 6], "k1": ["b", *[None] * 5, '{"x":1}']}


def test_one_typed_value_keeps_its_type_and_a_column_of_dicts_has_fields():
    given = settings("p.", "p.", "p.") | {"unit": "p.shop.int_value"}
    assert estimate_effects(packed(p=HOLDERS["pairs"]), **given).effects["p.shop.int_value"].type == pa.int64()
    assert_as_plain(estimate_effects(PLAIN[["user_id", "arm"]].assign(p=ROWS), **settings("p.", "p.", "p.")).effects)


def test_a_field_that_no_row_has_is_an_absent_column():
    with pytest.raises(DataError, match=r"no column 'p\.shoop'"):
        estimate_effects(packed(p=HOLDERS["json"]), **settings("p.", "p.", "p.") | {"unit": "p.shoop"})
