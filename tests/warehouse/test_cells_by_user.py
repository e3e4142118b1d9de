"""Nights with `--cells`, for metrics that daily sums cannot hold, and for several tables of events."""

import pandas as pd
import pytest

from tests.support import assert_same_effects, read_delta
from tests.warehouse.nights import said
from tests.warehouse.support import DAY, FLAGS, START
from tests.warehouse.test_event_tables import OF_TABLES

BY_USER = ["--metric", "buyers=count_users_if(cost > 0)/count(users)", "--cap", "cpc=p99", "--window", "spend=3"]
BY_USER += ["--dimension", "device", "--dimension", "country"]


@pytest.mark.parametrize("flags", [[], ["--before-days", "3", "--method", "auto"]])
def test_user_level_metrics_read_their_events_and_equal_a_full_run(nights, flags):
    for night in (6, 9, 10):
        summary = nights(night, *BY_USER, *flags)
    assert "read the events from 2026-03-17 on" in said(summary)
    assert "all events were read for 'cpc', 'spend', 'buyers', 'country', 'device'" in said(summary)
    nights.assert_as_full_run(*BY_USER, *flags)


def test_a_cap_or_a_dimension_comes_and_goes_with_no_rebuild(nights):
    nights(8)
    for night, flags in ((9, ["--cap", "spend=3", "--dimension", "country"]), (10, [])):
        assert "Rebuilt the cells, since" not in said(nights(night, *flags))
        assert "Took no day" not in said(nights(night, *flags))
    nights.assert_as_full_run()


def test_expired_days_count_for_plain_metrics_and_cast_doubt_on_the_others(nights):
    flags = ["--cap", "spend=3", "--guardrail", "spend=9", "--guardrail", "cpc=9"]
    nights(12, *flags)
    every, nights.events = nights.events, nights.events[nights.events["ts"] >= START + 4 * DAY]
    warnings = nights(13, *flags)["warnings"]
    assert [one.partition(": ")[0] for one in warnings] == [
        f"experiment={name}, spend" for name in ("auction", "layout", "placebo_1")
    ]
    outcomes = read_delta(nights.folder / "out" / "diagnostics").query("diagnostic == 'guardrail'")
    assert set(zip(outcomes["metric"], outcomes["subject"], strict=True)) == {("spend", "unclear"), ("cpc", "passed")}
    found, nights.events = nights.published()[0], every
    nights.arrive(13)
    nights.run(*flags)
    assert_same_effects(*(rows.query("metric != 'spend'") for rows in (found, nights.published()[0])))


@pytest.mark.parametrize(
    "engine", ["local", pytest.param("spark", marks=[pytest.mark.jvm, pytest.mark.slow])], indirect=True
)
def test_each_of_several_tables_keeps_its_own_days(cli, engine, tables, assignments, tmp_path):
    flags = [*FLAGS[:8], "--assignments", tmp_path / "assignments.parquet", "--method", "aggregate", "--sequential"]
    flags += [word for name, text in OF_TABLES.items() for word in ("--metric", f"{name}={text}")]
    flags += [
        "--events",
        f"clicks={tmp_path}/clicks",
        "--events",
        f"impressions={tmp_path}/impressions",
        "--cap",
        "spend=4",
    ]

    def night(number, output, *more, first=-7):
        assignments[assignments["exposed_at"] < START + number * DAY].to_parquet(tmp_path / "assignments.parquet")
        for name in ("clicks", "impressions"):
            (tmp_path / name).mkdir(exist_ok=True)
            for day, rows in tables[name].groupby((tables[name]["ts"] - START) // DAY):
                path = tmp_path / name / f"{day}.parquet"
                if name == "impressions" and day < first:
                    path.unlink(missing_ok=True)
                elif day < number and not path.exists():
                    rows.to_parquet(path)
        status, printed = cli("estimate", *flags, "--output", tmp_path / output, "--run-id", "a", *more)
        assert status == 0, printed
        lifts = read_delta(tmp_path / output / "diagnostics").query("diagnostic == 'overall_lift'")
        lifts = lifts.sort_values(["experiment", "metric", "segment_column", "segment_value"], ignore_index=True)
        return printed, read_delta(tmp_path / output / "effects"), lifts[["value", "ci_lower"]]

    cells = ["--cells", tmp_path / "cells", "--engine", engine]
    night(9, "out", *cells)
    printed, *found = night(11, "out", *cells, "--summary-json", tmp_path / "s.json", first=3)
    notes = (tmp_path / "s.json").read_text()
    assert "In the table 'impressions': The events of 2026-03-09 to 2026-03-11 have expired" in notes
    assert (
        "WARNING" not in printed,
        sorted(path.name for path in (tmp_path / "cells").iterdir() if path.is_dir()),
    ) == (True, ["clicks", "impressions"])
    _, *expected = night(11, "full")
    assert_same_effects(found[0], expected[0])
    pd.testing.assert_frame_equal(found[1], expected[1], rtol=1e-7)
