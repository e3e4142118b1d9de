import json

import pytest

from aurora_spark.report import scorecard
from aurora_spark.report.content import Comparison
from aurora_spark.text import sentences, worth
from aurora_spark.text.answer import Answer, Criteria, Estimate
from aurora_spark.text.lead import lead
from aurora_spark.text.metric_words import MetricDescription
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


def with_rows(one, **rows):
    """Each keyword is a diagnostic, with any subject after two underscores."""
    for name, figures in rows.items():
        diagnostic, _, subject = name.partition("__")
        one.figures[diagnostic, subject or None] = Estimate(*(*figures, NAN, NAN)[:3])
    return one


@pytest.mark.parametrize(
    ("rate", "mix", "words"),
    [
        ((0.1, 0.09, 0.11), (0, -0.01, 0.01), "The rise is rate"),
        ((0.097, 0.09, 0.11), (0.003, 0.001, 0.005), "nearly all rate"),
        (
            (0.06, 0.05, 0.07),
            (0.04, 0.03, 0.05),
            "+4.0 points of the rise, which is mix. The other +6.0 points are rate",
        ),
        ((0.07, 0.01, 0.13), (0.03, -0.03, 0.09), "cannot tell whether the rise is rate"),
    ],
)
def test_a_rise_is_called_rate_only_if_the_mix_is_known_to_be_small(rate, mix, words):
    one = with_rows(answer((0.1, 0.08, 0.12)), lift_from_rate=rate, lift_from_mix=mix)
    assert words in sentences.first_sentences(one, CRITERIA)


@pytest.mark.parametrize(
    ("lift", "rows", "words"),
    [
        (0.1, {"days_needed__overall": [float("inf")]}, ""),
        (0.0, {"days_needed__overall": [0]}, ""),
        (0.0, {"days_needed__overall": [9]}, "It takes about 9 more days until the overall lift is known to ±5%."),
        (
            0.0,
            {"days_needed__overall": [9], "days_needed__guardrail": [4], "guardrail__unclear": [0]},
            "It takes about 4 more days until the guardrail is more likely than not to be settled.",
        ),
    ],
)
def test_a_wait_is_given_only_for_what_is_open(lift, rows, words):
    assert sentences.waits(with_rows(answer((lift, lift - 0.02, lift + 0.02)), **rows), CRITERIA) == words


@pytest.mark.parametrize(
    ("goal", "difference", "words"),
    [
        ("up", (50, 10, 90), "which is better"),
        ("up", (50, -10, 110), "which is not shown to be better"),
        ("down", (50, 10, 90), "which is worse"),
        ("down", (-50, -90, -10), "which is better"),
    ],
)
def test_choosing_gains_only_if_its_interval_is_on_the_good_side(goal, difference, words):
    rows = {"launch_value__all": (100, 0, 200), "launch_value__chosen": (100 + difference[0], 0, 300)}
    rows |= {"launch_value__chosen_less_all": difference, "launch_base": [4000], "chosen_units__units": [12]}
    text = worth.figures(with_rows(answer((0, -1, 1)), **rows), CRITERIA._replace(goals={"cpc": goal}))
    assert text.startswith("+100 (0 to +200) in cpc, or +2.5%, for all units. For the 12 chosen") and words in text


@pytest.mark.parametrize(
    ("formula", "meaning"),
    [
        ("1000*cost/count_if(kind = 'view')", "cost divided by view events, times 1,000"),
        ("count_users_if(cost > 0)/count(users)", "users with matching events per user"),
        ("count(clicks.*)/count(*)", "clicks divided by events"),
        ("sum(least(price, cost))", "the total of values"),
    ],
)
def test_a_metric_is_put_in_words(formula, meaning):
    assert MetricDescription.of(formula).meaning == meaning
