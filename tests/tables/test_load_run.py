"""A loaded run is the result that was written."""

from dataclasses import replace
from datetime import date
from decimal import Decimal

import pandas as pd
import pytest

from aurora_spark import DataError, SettingsError, estimate_effects, load_run
from aurora_spark.simulate.warehouse import Warehouse
from tests.support import assert_same_effects, engine_named, to_pandas
from tests.warehouse.support import SETTINGS


def page(result, tmp_path):
    result.report(tmp_path / "page.html")
    return (tmp_path / "page.html").read_text()


def test_it_gives_the_same_lead_and_report_on_either_engine(engine, tmp_path):
    tables = {name: rows.to_pandas() for name, rows in Warehouse(units=60, users=4000).tables().items()}
    settings = SETTINGS | {"method": "auto", "label": "name", "explain": "bidding", "guardrails": {"cpc": 0.05}}
    fitted = estimate_effects(
        tables["events"], assignments=tables["assignments"], attributes=tables["advertisers"], **settings
    )
    fitted.write(tmp_path / "out")
    loaded = load_run(tmp_path / "out", spark=getattr(engine_named(engine), "spark", None))
    assert (loaded.run_id, loaded.by, loaded.unit_columns) == (fitted.run_id, ("experiment",), ("advertiser_id",))
    assert loaded.summary()["lead"] == fitted.summary()["lead"] and loaded._repr_html_() == fitted._repr_html_()
    assert page(loaded, tmp_path) == page(fitted, tmp_path)
    assert_same_effects(loaded.effects, fitted.effects, tolerance=0)
    assert_same_effects(loaded.unit(7), fitted.effects.query("advertiser_id == 7"))
    assert [*loaded.charts("cpc", group="auction")][:3] == [
        "Rate and mix",
        "Lift by day",
        "Lift by days since exposure",
    ]
    loaded.release()


def test_the_order_of_the_stored_rows_does_not_matter(traffic, tmp_path):
    rows = traffic.assign(test=traffic["advertiser_id"] % 3, kind=traffic["advertiser_id"] % 2)
    fitted = estimate_effects(rows, by="test", segments="kind", shares={"control": 2, "treatment": 1})
    tables = {
        name: getattr(fitted, name).sample(frac=1, random_state=0) for name in ("effects", "models", "diagnostics")
    }
    replace(fitted, **tables).write(tmp_path / "out")
    loaded = load_run(tmp_path / "out")
    pd.testing.assert_frame_equal(loaded.effects, fitted.effects)
    assert loaded.summary()["lead"] == fitted.summary()["lead"] and fitted.warnings
    assert page(loaded, tmp_path) == page(fitted, tmp_path)


@pytest.mark.parametrize(
    "key",
    [
        lambda n: date.fromordinal(730_000 + n),
        lambda n: pd.Timestamp("2026-03-09", tz="Asia/Tokyo") + pd.Timedelta(minutes=n),
        lambda n: Decimal(n) / 4,
        lambda n: n + 2**62,
        lambda n: n.to_bytes(2),
    ],
    ids=["date", "time", "decimal", "large", "bytes"],
)
def test_keys_of_any_type_find_their_unit_and_give_the_same_report(traffic, tmp_path, key):
    rows = traffic.query("advertiser_id < 100")
    rows = rows.assign(id=[*map(key, rows["advertiser_id"].tolist())], test=key(1))
    fitted = estimate_effects(rows, unit="id", by="test", method="mean")
    fitted.write(tmp_path / "out")
    loaded = load_run(tmp_path / "out")
    for result in (fitted, loaded):
        assert result.unit(key(7))["id"].tolist() == [key(7)] * 2
    assert page(loaded, tmp_path) == page(fitted, tmp_path)


def test_a_key_of_several_columns_is_a_tuple(traffic):
    result = estimate_effects(traffic.assign(shop="a"), unit=["shop", "advertiser_id"], method="mean")
    assert to_pandas(result.unit(("a", 7)))["advertiser_id"].tolist() == [7, 7]
    assert result.unit_columns == ("shop", "advertiser_id")
    assert len(result.unit("a, 7")) == 2
    with pytest.raises(SettingsError, match="has 2 values"):
        result.unit(7)


def test_a_loaded_run_can_be_copied_and_a_missing_one_is_named(traffic, tmp_path):
    for run_id in ("monday", "tuesday"):
        estimate_effects(traffic, method="mean", run_id=run_id).write(tmp_path / "out")
    load_run(tmp_path / "out", "monday").write(tmp_path / "copy")
    assert [load_run(tmp_path / folder).run_id for folder in ("out", "copy")] == ["tuesday", "monday"]
    with pytest.raises(DataError, match=r"no run 'sunday'\. Runs there: 'tuesday', 'monday'"):
        load_run(tmp_path / "out", "sunday")
    with pytest.raises(DataError):
        load_run(tmp_path / "nothing")
    with pytest.raises(SettingsError, match="Only Spark can load this run"):
        load_run(output_schema="results")
    assert not (tmp_path / "nothing").exists()
