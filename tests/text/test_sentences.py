import json

import pytest

from aurora_spark.report import scorecard
from aurora_spark.report.content import Comparison, MetricDescription
from aurora_spark.text.answer import Answer, Criteria, Estimate
from aurora_spark.text.lead import lead
from aurora_spark.text.nouns import Noun
from aurora_spark.text.number_text import as_amount, with_interval
from tests.support import unwrapped

CRITERIA, NAN = Criteria(0.95, 0.05, 0.1), float("nan")


def answer(overall, up=None, down=None, calls=(0, 0), **scope):
    figures = {("overall_lift", None): overall}
    if up:
        figures |= {("share_of_units", "up"): up, ("share_of_units", "down"): down}
        counts = zip(("up", "down", "unclear"), (*calls, 2000 - sum(calls)), strict=True)
        figures |= {("verdict_count", name): (n, NAN, NAN) for name, n in counts}
    return Answer(scope | {"arm": "B", "metric": "cpc"}, {key: Estimate(*one) for key, one in figures.items()})


@pytest.mark.parametrize(
    ("given", "text"),
    [
        (
            answer((-0.017, -0.02, -0.014), (0.15, 0.09, 0.2), (0.004, 0, 0.02), (1200, 3), test="a"),
            "In test=a, with arm B, cpc fell 1.7% overall (-2.0% to -1.4%). Of 2,000 units, about 15% (9% to 20%) are "
            "over 5% higher, and 0.4% (0% to 2%) over 5% lower. 1,200 can be singled out as up and 3 as down, with "
            "up to 10% of those calls expected to be wrong.",
        ),
        (
            answer((0.0004, -0.03, 0.03), (0.2, 0, 0.6), (0, 0, 0.3)),
            "With arm B, cpc shows no clear change overall: +0.04% (-3.0% to +3.0%). The data are too thin to say how "
            "many of the 2,000 units changed by over 5%, if any did. No unit can be singled out as up or down.",
        ),
        (answer((2.5, NAN, NAN)), "With arm B, cpc changed by +250% overall."),
    ],
)
def test_the_sentence(given, text):
    assert lead([given], CRITERIA) == [text]


def test_several_experiments_are_summed_up_by_metric():
    answers = [answer((one, one - 0.02, one + 0.02), test=n) for n, one in enumerate((-0.05, 0.01, 0.03, 0.04))]
    assert lead(answers, CRITERIA) == [
        "Of 4 comparisons, cpc clearly rose in test 3 (+4.0%) and test 2 (+3.0%), and fell in test 0 (-5.0%). "
        "Chance alone would give about 0.20 of those."
    ]


@pytest.mark.parametrize(("lift", "words"), [(0.01, "effect is fading"), (0.05, "rise is fading")])
def test_a_run_that_was_stored_with_a_trend_keeps_it_though_its_lift_is_not_clear(lift, words):
    fading, still = (answer((one, one - 0.02, one + 0.02), test=name) for name, one in (("a", lift), ("b", 0.0)))
    fading.add("changing_effect", "fading", "The effect is fading.", 0.0, NAN, NAN, NAN)
    assert lead([fading, still], CRITERIA)[0].endswith(f"The {words} in test a.")
    shown = scorecard.columns([Comparison(one, MetricDescription(), []) for one in (fading, still)], CRITERIA)
    assert words in str(shown)


def test_the_terminal_the_summary_and_the_report_have_the_same_words(cli, traffic_file, tmp_path):
    files = ["--output", tmp_path / "out", "--summary-json", tmp_path / "s.json", "--report", tmp_path / "a.html"]
    status, printed = cli("estimate", "--input", traffic_file, "--threshold", 0.025, "--fdr", 0.2, "--verbose", *files)
    summary = json.loads((tmp_path / "s.json").read_text())
    assert status == 0 and all(text in unwrapped(printed) for text in summary["lead"])
    assert summary["lead"] == [one["sentence"] for one in summary["answers"]]
    assert "over 2.5% higher" in summary["lead"][1] and "up to 20% of" in summary["lead"][1]
    assert f"{summary['answers'][1]['called_up']} can be singled out as up" in summary["lead"][1]
    assert f"<p>{summary['lead'][0]}</p>" in (tmp_path / "a.html").read_text()


@pytest.mark.parametrize(
    ("key", "many"),
    [
        (["advertiser_id"], "advertisers"),
        (["AdGroupID"], "ad groups"),
        (["country"], "countries"),
        (["search key"], "searches"),
        (["id"], "units"),
        (["users"], "units"),
        (["shop", "item"], "units"),
        (["<b>_id"], "units"),
    ],
)
def test_units_are_named_after_their_key_where_that_is_plain(key, many):
    assert Noun.of(key).many == many


def test_a_bound_that_is_only_rounding_error_reads_as_zero():
    assert with_interval(Estimate(999.7, -2e-12, 17_601.2), as_amount) == "+1,000 (0 to +17,601)"
