"""What a run prints."""

import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from aurora_spark import estimate_effects
from aurora_spark.simulate.ads import AdTraffic
from aurora_spark.text import columns, printout
from aurora_spark.text.number_text import as_amount, as_lift
from tests.support import unwrapped

METRICS = {"cpc": "cost/clicks", "ctr": "clicks/impressions", "cpm": "1000*cost/impressions", "spend": "cost"}
METRICS |= {"views": "impressions"}


@pytest.fixture(scope="module")
def rows():
    rows = AdTraffic(900, experiments=3, large=True).tables()[0].to_pandas()
    rows.loc[(rows["experiment_id"] == 2) & (rows["arm"] != "control"), "cost"] *= 1.5
    return rows


def widest(text):
    return max(map(columns.width_of, text.splitlines()))


def test_five_metrics_in_three_experiments_are_all_shown_in_100_columns(rows):
    settings = {"goals": {"spend": "up"}, "guardrails": {"ctr": -0.5}, "method": "aggregate"}
    result = estimate_effects(rows, by="experiment_id", metrics=METRICS, **settings)
    text = repr(result)
    assert widest(text) <= 100 and len(text.splitlines()) < 45 and "e+0" not in text
    assert text.splitlines()[3].startswith("LAUNCH      experiment ") and "Single look" in text
    for row in result.scorecard.itertuples():
        section = text.split(f"\nexperiment {row.experiment_id} / treatment\n")[1]
        line = re.search(rf"^  {row.metric} .*", section, re.M)[0]
        mark = "*" * (row.clear_change is not None)
        assert line.split()[2:7] == [
            *(as_amount(row.effect), as_lift(row.lift) + mark),
            *(as_lift(row.lift_lower), "to", as_lift(row.lift_upper)),
        ]
        assert f"{row.decision.upper()} experiment {row.experiment_id} / treatment {row.reason}" in unwrapped(text)


def test_notes_on_the_method_wait_for_verbose_and_warnings_do_not(job, rows, tmp_path):
    rows.to_parquet("in.parquet")
    (tmp_path / "run.toml").write_text("verbose = true")
    flags = ["--by", "experiment_id", "--method", "auto", "--share", "control=9", "--share", "treatment=1"]
    short, long = (job("in.parquet", *flags, *more) for more in ((), ("--config", "run.toml")))
    short_text, long_text = (one["printed"].split("  table  ")[0] for one in (short, long))
    kinds = re.findall(r"^  (in words|engine|design|rows|units|overall|gain|largest|wait|note)  ", long_text, re.M)
    assert f"--verbose shows {len(kinds)} notes" in short_text and kinds.count("gain") == 6
    assert "  engine  " not in short_text and "--verbose shows" not in long_text
    assert "There is no decision, since the run has no goals. Give --goal" in short_text
    assert short_text.index("Metric") < short_text.index("WARNING") and widest(short_text + long_text) <= 100
    assert short["warnings"] and all(warning in unwrapped(short_text) for warning in short["warnings"])


def test_hostile_and_wide_names_keep_to_their_columns(rows):
    names = {0: "広" * 300, 1: "a\x1b[2J\nLAUNCH\u202e", 2: "e\u0301" * 200}
    metrics = {"告" * 200: "cost", "m\nWARNING": "1e12*cost", "small": "1e-9*clicks"}
    rows = rows.assign(experiment_id=rows["experiment_id"].map(names))
    result = estimate_effects(rows, by="experiment_id", metrics=metrics, goals={"small": "down"}, method="mean")
    text = repr(result)
    assert widest(text) <= 100 and not {"\x1b", "\u202e"} & set(text)
    assert len(re.findall(r"^\s*WARNING", text, re.M)) == len(result.warnings)
    assert len(re.findall(r"^(LAUNCH|STOP|UNDECIDED)", text, re.M)) == 3 and "広..." in text


def test_of_many_experiments_the_urgent_are_shown_and_the_others_counted(rows, monkeypatch):
    monkeypatch.setattr(printout, "MAX_ARMS", 1)
    text = repr(estimate_effects(rows, by="experiment_id", goals={"cpc": "down"}, method="mean"))
    assert "STOP        experiment 2" in text and "experiment 1" not in text
    assert "These are 1 of the 3 decisions: " in text and "has 4 more comparisons" in text


@given(st.text(st.sampled_from("ab 広\u0301\n\x1b"), max_size=80), st.integers(5, 30))
def test_wrapping_keeps_the_width_and_loses_no_character(text, width):
    lines = columns.wrapped(text, width)
    assert max(map(columns.width_of, lines)) <= width
    assert "".join(lines).replace(" ", "") == text.replace(" ", "").replace("\n", r"\n").replace("\x1b", r"\x1b")


@pytest.mark.parametrize(("value", "text"), [(5290.4, "+5,290"), (-0.0000123456, "-0.0000123"), (120.0, "+120")])
def test_an_amount_has_no_exponent(value, text):
    assert as_amount(value) == text
