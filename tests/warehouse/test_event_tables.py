"""Several tables of events, against the same events in one."""

import json
from collections import Counter

import numpy as np
import pandas as pd
import pytest

from aurora_spark import DataError, SettingsError, estimate_effects
from aurora_spark.engines.local.sources import FrameTable
from tests.support import assert_same_effects, assert_same_small_tables, read_delta, to_pandas
from tests.warehouse.support import DAY, FLAGS, LOOSE, METRICS, START, as_spark, doubts, held_back, joined, run, said
from tests.warehouse.test_user_metrics import by_value

OF_TABLES = {
    "cpc": "clicks.cost/count(clicks.*)",
    "ctr": "count(clicks.*)/count(impressions.*)",
    "spend": "clicks.cost/count(users)",
}
RENAMED = {"orders.user_id": "buyer_id", "orders.ts": "ordered_at"}
BY_USER = {
    "metrics": OF_TABLES | {"buyers": "count_users_if(orders.details.revenue > 5)/count(users)"},
    "events_columns": RENAMED,
    "caps": {"cpc": "p99", "ctr": 4},
    "windows": {"spend": 5},
    "dimensions": ["device", "country"],
}


@pytest.fixture(scope="module")
def facts(tables):
    return {"impressions": tables["impressions"], "clicks": tables["clicks"]}


@pytest.fixture(scope="module")
def three(facts, tables):
    return facts | {"orders": tables["conversions"]}


def test_tables_give_what_their_rows_in_one_do_with_a_cap_across_them(facts, events, assignments):
    given = {"caps": {"ctr": 3}, "dimensions": "device", "before_days": 3, "goals": {"spend": "up"}}
    found, expected = (
        run(facts, assignments, metrics=OF_TABLES, **given),
        run(events.query("event_type != 'conversion'"), assignments, **given),
    )
    assert_same_effects(found.effects, expected.effects)
    pd.testing.assert_series_equal(by_value(found, "device", "layout"), by_value(expected, "device", "layout"))
    assert found.warnings == []


def test_a_table_has_its_own_names_filter_types_and_precision(facts, assignments):
    def spend(clicks, impressions=facts["impressions"], **given):
        return run({"views": impressions, "clicks": clicks}, assignments, metrics={"m": "cost/count(views.*)"}, **given)

    clicks = facts["clicks"].assign(ts=facts["clicks"]["ts"].dt.floor("D"))
    own = clicks.rename(columns={"user_id": "Who", "advertiser_id": "shop", "ts": "day"}).astype(
        {"Who": str, "shop": float}
    )
    names = ["clicks.user_id=who", "clicks.advertiser_id=shop", "Clicks.ts=day"]
    found = spend(own, events_columns=names, events_where={"clicks": "clicks.cost < 2"}, where="device = 'phone'")
    rows = clicks.query("cost < 2 and device == 'phone'").merge(assignments.query("experiment == 'auction'"))
    # A daily row counts on the day of exposure, and the other table's rows do only from its moment.
    cost = rows[rows["ts"] >= rows["exposed_at"].dt.floor("D")]
    views = joined(facts["impressions"].query("device == 'phone'"), assignments.query("experiment == 'auction'"))
    assert said(found, "exposure", "events", experiment="auction")["value"].item() == len(cost) + len(views)
    expected = spend(clicks.query("cost < 2 and device == 'phone'"), facts["impressions"].query("device == 'phone'"))
    assert_same_effects(found.effects.astype({"advertiser_id": int}), expected.effects)


def test_logs_that_carry_their_arms_need_no_assignments(facts, events, assignments):
    users = assignments.query("experiment == 'auction'")
    logs = {name: joined(rows, users) for name, rows in facts.items()}
    found = estimate_effects(logs, user="user_id", time="ts", metrics=OF_TABLES, method="aggregate")
    log = joined(events.query("event_type != 'conversion'"), users)
    assert_same_effects(
        found.effects, estimate_effects(log, user="user_id", time="ts", metrics=METRICS, method="aggregate").effects
    )


def test_each_table_is_scanned_once(monkeypatch, facts, assignments):
    scans, read = Counter(), FrameTable._read

    def counting(table, wanted, keys, selection):
        rows = read(table, wanted, keys, selection)
        return rows._replace(
            chunks=lambda: scans.update([len(table._frame.given)] * ("k1" in selection.columns)) or rows.chunks()
        )

    monkeypatch.setattr(FrameTable, "_read", counting)
    run(facts, assignments, metrics=OF_TABLES, caps={"spend": 5}, dimensions="device")
    assert scans == {len(rows): 1 for rows in facts.values()}


def test_a_table_that_ends_early_is_a_doubt_unless_the_run_ends_with_it(facts, assignments):
    late = facts | {"clicks": facts["clicks"][facts["clicks"]["ts"] < START + 12 * DAY]}
    result = run(late, assignments, metrics=OF_TABLES, **LOOSE)
    assert (doubts(result), len(held_back(result))) == ({("", "", "late_table")}, 3)
    assert "'clicks' ends on 2026-03-20, and 'impressions' goes on to 2026-03-22" in result.warnings[0]
    assert not doubts(run(late, assignments, metrics=OF_TABLES, until="2026-03-20"))
    ended = pd.DataFrame({"experiment": assignments["experiment"].unique(), "end": START + 12 * DAY})
    assert not doubts(run(late, assignments, metrics=OF_TABLES, experiments=ended))


def test_a_sparse_table_may_end_early_by_chance_but_may_not_be_empty(facts, assignments):
    def warnings(rare):
        return " ".join(run(facts | {"rare": rare}, assignments, metrics=OF_TABLES).warnings)

    clicks = facts["clicks"]
    assert warnings(clicks[clicks["ts"] < START + 12 * DAY][::300]) == ""
    assert "'rare' has no events" in warnings(clicks[:0])


def test_a_dimension_that_a_table_lacks_breaks_down_only_the_others_metrics(facts, assignments):
    result = run(
        facts | {"impressions": facts["impressions"].drop(columns="device")},
        assignments,
        metrics=OF_TABLES,
        dimensions="device",
    )
    assert set(result.diagnostics.query("segment_column == 'device'")["metric"]) == {"cpc", "spend"}
    assert "not in 'impressions', so it does not break down 'ctr'" in " ".join(result.summary()["notes"])


def test_rows_that_sql_passes_over_are_told_of_for_their_own_table(facts, assignments):
    clicks = facts["clicks"].assign(device=facts["clicks"]["device"].replace({"desktop": "Phone"}))
    metrics = {name: f"count_if({name}.device = 'phone')/count(users)" for name in facts}
    (warning,) = run(facts | {"clicks": clicks}, assignments, metrics=metrics).warnings
    assert warning.startswith("clicks: In the table 'clicks': In ")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"metrics": {"m": "count(clikcs.*)"}}, "names 'clikcs', which is no table of events. The tables are"),
        ({"metrics": {"m": "clikcs.cost/count(users)"}}, "names 'clikcs', which is no table"),
        ({"metrics": {"m": "count_if(clikcs.cost > 0)"}}, "must read just one of the tables 'clicks', 'impressions'"),
        ({"metrics": {"m": "sum(clicks.cost + impressions.user_id)"}}, "must read just one"),
        ({"metrics": {"m": "count(*)"}}, "must read just one"),
        ({"metrics": {"m": "advertiser_id"}}, "must read just one"),
        ({"metrics": {"m": "clicks.price"}}, "no column 'clicks.price'"),
        ({"events_where": "views=1 = 1"}, "`events_where=` names 'views'"),
        ({"events_columns": "views.ts=day"}, "`events_columns=` names 'views'"),
        ({"events_columns": "clicks.cost=price"}, "can rename only"),
        ({"events_columns": "clicks.ts=day"}, "In the table 'clicks': .* no column 'day'.* with `events_columns=`"),
        ({"metrics": None}, "Several tables of events need"),
        ({"before": pd.DataFrame()}, "take the earlier period from them with `before_days=`"),
    ],
)
def test_names_that_fit_no_one_table_are_refused(facts, assignments, given, message):
    with pytest.raises((SettingsError, DataError), match=message):
        run(facts, assignments, **{"metrics": OF_TABLES} | given)


def test_a_tables_name_is_a_word_and_one_input_has_none(facts, assignments):
    for tables, message in (
        ({"a b": facts["clicks"]}, "letters, digits"),
        (facts["clicks"], "Give tables their names"),
    ):
        with pytest.raises(SettingsError, match=message):
            run(tables, assignments, metrics={"m": "count(clicks.*)"})


def save(tables, assignments, folder):
    """Writes each table in another format, and returns the command that reads them."""
    tables["impressions"].to_parquet(folder / "impressions.parquet")
    (folder / "clicks.csv").write_text(f"Clicks\n\n{tables['clicks'].to_csv(index=False, sep=';')}")
    tables["orders"].to_csv(folder / "orders.csv", index=False)
    assignments.to_parquet(folder / "assignments.parquet")
    places = {path.stem: str(path) for path in folder.iterdir() if path.stem in tables}
    config = {"events": places, "events_columns": RENAMED} | BY_USER
    lines = [
        'user = "user_id"',
        'by = "experiment"',
        'time = "ts"',
        'exposed_at = "exposed_at"',
        'method = "aggregate"',
    ]
    lines.append(f"dimensions = {json.dumps(config.pop('dimensions'))}")
    for name, pairs in config.items():
        lines += [f"[{name}]", *(f'"{key}" = {json.dumps(value)}' for key, value in pairs.items())]
    (folder / "run.toml").write_text("\n".join(lines))
    return ["estimate", "--config", folder / "run.toml", "--assignments", folder / "assignments.parquet"]


def test_the_command_line_takes_tables_in_any_format(cli, three, assignments, tmp_path):
    command = [*save(three, assignments, tmp_path), "--output", tmp_path / "out"]
    status, printed = cli(*command)
    assert status == 0, printed
    effects = read_delta(tmp_path / "out" / "effects").astype({"advertiser_id": int})
    assert_same_effects(effects, run(three, assignments, **BY_USER).effects)
    for flags, message in (
        (["--report", tmp_path / "orders.csv"], "would overwrite what --events reads"),
        (["--cells", tmp_path], "overlap"),
        (["--events", "a=b", "--input", "c"], "--input is for a single input"),
        (["--events", tmp_path / "orders.csv"], "--events takes NAME=PATH"),
        (["--events", "a=b", "--events-table", "a=c"], "both name 'a'"),
        (["--before-where", "1 = 1"], "--before-days"),
    ):
        status, printed = cli(*command, *flags)
        assert (status, message in printed) == (2, True), printed


def test_the_engines_agree_on_every_kind_of_metric(spark, three, assignments):
    heavy = assignments["user_id"].iloc[0]
    clicks = three["clicks"].assign(
        user_id=three["clicks"]["user_id"].mask(np.arange(len(three["clicks"])) % 4 == 0, heavy)
    )
    tables = three | {
        "clicks": clicks.astype({"advertiser_id": str}),
        "orders": three["orders"].astype({"advertiser_id": "int32"}),
    }
    ends = pd.DataFrame({"experiment": ["auction"], "end": [START + 9.5 * DAY]})
    given = BY_USER | {"method": "auto", "before_days": 2, "run_id": "a"}
    expected = run(tables, assignments, experiments=ends, **given)
    frames = {name: as_spark(spark, rows) for name, rows in tables.items()}
    found = run(frames, as_spark(spark, assignments), experiments=as_spark(spark, ends), **given)
    assert_same_effects(to_pandas(found.effects), expected.effects, 1e-6)
    assert_same_small_tables(found.diagnostics, expected.diagnostics)
    found.release()


def test_a_table_may_be_in_a_catalog_beside_one_in_files(cli, spark, facts, assignments, tmp_path):
    facts["impressions"].to_parquet(tmp_path / "impressions.parquet")
    assignments.to_parquet(tmp_path / "assignments.parquet")
    as_spark(spark, facts["clicks"]).createOrReplaceTempView("some_clicks")
    flags = [*FLAGS[:8], "--assignments", tmp_path / "assignments.parquet", "--metric", f"ctr={OF_TABLES['ctr']}"]
    flags += ["--events", f"impressions={tmp_path}/impressions.parquet", "--events-table", "clicks=some_clicks"]
    status, printed = cli("estimate", *flags, "--unit", "", "--output", tmp_path / "out")
    assert status == 0, printed
    expected = run(facts, assignments, metrics={"ctr": OF_TABLES["ctr"]}, unit="")
    assert_same_effects(read_delta(tmp_path / "out" / "effects"), expected.effects)
