"""Past its bounds the page keeps what matters most, and says what it leaves out."""

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aurora_spark import estimate_effects
from aurora_spark.engines.local import report as local_report
from aurora_spark.report import candidates, encoding, page
from aurora_spark.simulate.ads import AdTraffic
from tests.report.browser import CPC, assert_saved_matches


@pytest.fixture(scope="module")
def result():
    return estimate_effects(AdTraffic(3000, large=True).tables()[0].to_pandas(), metrics=CPC)


@pytest.fixture(scope="module")
def experiments():
    rows = AdTraffic(800, experiments=8, large=True).tables()[0].to_pandas()
    rows.loc[(rows["experiment_id"] == 6) & (rows["arm"] != "control"), "cost"] *= 1.5
    return estimate_effects(rows, by="experiment_id", method="aggregate")


@pytest.mark.parametrize("bound", [(candidates, "MAX_ROWS", 300), (page, "MAX_BYTES", 120_000)], ids=["rows", "bytes"])
def test_the_largest_the_surest_and_the_named_units_are_kept(result, desktop, monkeypatch, caplog, tmp_path, bound):
    monkeypatch.setattr(*bound)
    effects = result.effects.set_index(result.effects["advertiser_id"].astype(str))
    asked, other = effects.query("verdict == 'unclear'").nsmallest(2, "unit_size").index
    desktop.open(result, unit_keys=[int(asked), "absent"])
    assert (tmp_path / "page.html").stat().st_size <= page.MAX_BYTES
    assert "have no rows: absent" in desktop.text and "'absent'" in caplog.text

    held = assert_saved_matches(desktop.follow("treatment / cpc").saved("largest"), result, digits=4)
    assert f"holds {len(held):,} of these 3,000" in desktop.text and "4 significant digits" in desktop.text
    surest = effects.query("verdict in ('up', 'down')").nlargest(50, "prob_beyond", keep="all")
    assert {*effects.nlargest(50, "unit_size").index, *surest.index, asked} <= set(held["advertiser_id"])
    assert len(desktop.look_up(asked).saved()) == 1
    assert all(words in desktop.look_up(other).text for words in ("0 advertisers found", "--unit-key", "--group"))


def test_charts_say_when_they_are_of_a_sample_and_how_much_they_cut_off(traffic, desktop, monkeypatch):
    result = estimate_effects(traffic, metrics=CPC)
    monkeypatch.setattr(candidates, "MAX_ROWS", 300)
    assert "a random sample of 300 advertisers" in desktop.open(result).follow("treatment / cpc").text
    monkeypatch.undo()
    (axes,) = result.charts()["The spread of lifts"].axes
    reach, own = axes.lines[-1].get_xdata().max(), result.effects.eval("raw_estimate / control_value")
    text = desktop.open(result).follow("treatment / cpc").text
    assert (
        f"leaves out the {(own[np.isfinite(own)].abs() > reach).mean():.0%} of the own lifts" in text
        and "random sample" not in text
    )


def test_the_page_is_the_same_in_any_chunks(result, monkeypatch, tmp_path):
    monkeypatch.setattr(candidates, "MAX_ROWS", 300)
    result.report(tmp_path / "whole.html")
    monkeypatch.setattr(candidates, "CHUNK_ROWS", 100)
    monkeypatch.setattr(local_report, "CHUNK_ROWS", 100)
    result.report(tmp_path / "chunks.html")
    assert (tmp_path / "chunks.html").read_text() == (tmp_path / "whole.html").read_text()


def test_too_many_comparisons_keep_those_that_moved_most(experiments, desktop, monkeypatch):
    monkeypatch.setattr(page, "MAX_COMPARISONS", 5)
    groups = desktop.open(experiments).saved()["experiment_id"]
    assert (len(groups), groups[0]) == (4, "6")
    assert "holds 4 of the 16 comparisons" in desktop.text and "report --group" in desktop.text


def test_flags_limit_the_page_to_some_groups(experiments, desktop, cli, tmp_path):
    experiments.write(tmp_path / "out")
    (tmp_path / "page.toml").write_text(f"group = [2, 5]\nunit-key = 'none'\nreport = '{tmp_path / 'a.html'}'")
    assert cli("report", "--output", tmp_path / "out", "--config", tmp_path / "page.toml")[0] == 0
    assert set(desktop.open(tmp_path / "a.html").saved()["experiment_id"]) == {"2", "5"}
    assert "limited to 2 of the run's 8 groups" in desktop.text and "have no rows: none" in desktop.text
    status, printed = cli("report", "--output", tmp_path / "out", "--group", "9", "--report", tmp_path / "b.html")
    assert (status, "no group '9'. Its groups are '0', '1'" in printed) == (2, True)
    assert not (tmp_path / "b.html").exists()


def test_long_labels_cannot_grow_the_page(result, monkeypatch, tmp_path):
    monkeypatch.setattr(page, "MAX_BYTES", 300_000)
    rng = np.random.default_rng(0)
    rows = AdTraffic(500).tables()[0]
    names = pa.array([rng.bytes(2000).hex() for _ in range(500)]).take(rows["advertiser_id"])
    estimate_effects(rows.append_column("name", names), label="name", method="mean").report(tmp_path / "page.html")
    assert 250_000 < (tmp_path / "page.html").stat().st_size <= 300_000


def test_small_comparisons_leave_their_room_to_large_ones():
    assert candidates.quota([10, 10**7, 90]) == candidates.MAX_ROWS - 100
    assert candidates.quota([10, 90]) == 90


@given(st.floats(-1e30, 1e30).filter(lambda value: abs(value) > 1e-30), st.sampled_from(encoding.DIGITS))
def test_a_kept_figure_is_within_its_last_digit(value, digits):
    (mantissa,), (exponent,) = encoding.decimals(np.array([value]), digits)
    assert mantissa * 10.0 ** int(exponent) == pytest.approx(value, rel=10.0 ** (1 - digits), abs=0)
    assert abs(mantissa) < 2**31


def test_a_kept_figure_rounds_as_the_tables_own_does():
    values = np.random.default_rng(0).lognormal(0, 3, 20_000)
    mantissas, exponents = encoding.decimals(values, encoding.DIGITS[-1])
    assert [f"{value:.3g}" for value in mantissas * 10.0 ** exponents.astype(int)] == [f"{one:.3g}" for one in values]
