import json

import pytest

from aurora_spark.tables import sentences
from aurora_spark.tables.answer import Answer, Criteria, Estimate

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
            "over 5% higher, and 0.4% (0% to 2%) over 5% lower. 1,200 can be called up and 3 down, with up to 10% of "
            "those calls expected to be wrong.",
        ),
        (
            answer((0.0004, -0.03, 0.03), (0.2, 0, 0.6), (0, 0, 0.3)),
            "With arm B, cpc shows no clear change overall: +0.04% (-3.0% to +3.0%). The data do not show a change of "
            "over 5% in any of the 2,000 units, though up to 60% could be higher, and up to 30% lower. No single unit "
            "can be called up or down.",
        ),
        (answer((2.5, NAN, NAN)), "With arm B, cpc changed by +250% overall."),
    ],
)
def test_the_sentence(given, text):
    assert sentences.lead([given], CRITERIA) == [text]


def test_several_experiments_are_summed_up_by_metric():
    answers = [answer((lift, lift - 0.02, lift + 0.02), test=lift) for lift in (-0.05, 0.01, 0.03, 0.04)]
    assert sentences.lead(answers, CRITERIA) == [
        "Across 4 comparisons, cpc clearly rose in 2 and fell in 1, and the median change was +2.0%."
    ]


def test_the_terminal_the_summary_and_the_report_lead_with_the_same_words(cli, traffic_file, tmp_path):
    files = ["--output", tmp_path / "out", "--summary-json", tmp_path / "s.json", "--report", tmp_path / "a.html"]
    status, printed = cli("estimate", "--input", traffic_file, "--threshold", 0.025, "--fdr", 0.2, *files)
    summary = json.loads((tmp_path / "s.json").read_text())
    assert (status, printed.splitlines()[:2]) == (0, summary["lead"])
    assert summary["lead"] == [one["sentence"] for one in summary["answers"]]
    assert "over 2.5% higher" in summary["lead"][1] and "up to 20% of" in summary["lead"][1]
    assert f"{summary['answers'][1]['called_up']} can be called up" in summary["lead"][1]
    assert f'</h1><p class="answer">{summary["lead"][0]}</p>' in (tmp_path / "a.html").read_text()
