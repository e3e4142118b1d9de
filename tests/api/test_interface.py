"""What Python callers and the command line see: names, docstrings, settings and the wording of errors."""

import ast
import doctest
import inspect
import json
import pickle
import re
import sys
from dataclasses import fields
from importlib import import_module

import pytest

import aurora_spark
from aurora_spark import AuroraError, SettingsError, estimate_effects
from aurora_spark.api.keywords import Keywords
from aurora_spark.cli import build_parser
from aurora_spark.cli.flags.flag import as_flag
from aurora_spark.settings import Settings
from tests.support import ROOT, run
from tools import reference

PUBLIC = [getattr(aurora_spark, name) for name in aurora_spark.__all__]
KEYWORDS = {
    "unit": "advertiser_id", "bucket": "bucket", "arm": "arm", "control": None, "metrics": None, "value": None,
    "by": None, "covariates": None, "categorical": None, "variances": None, "method": "auto", "options": None,
    "target": "mean", "level": 0.95, "shares": None, "exposure": None, "where": None, "decimal": None,
    "partitions": None, "seed": 0, "run_id": None,
}  # fmt: skip


def test_the_released_keywords_keep_their_defaults():
    parameters = inspect.signature(estimate_effects).parameters
    assert {name: parameters[name].default for name in KEYWORDS} == KEYWORDS
    with pytest.raises(TypeError, match="'metod'"):
        estimate_effects(None, metod="mean")


def test_each_setting_has_a_keyword_a_description_and_a_flag():
    usage = build_parser().parse_args(["estimate"]).parser.format_usage()
    for name in (one.name for one in fields(Settings)):
        assert name in inspect.signature(estimate_effects).parameters
        assert f"\n    {name}: " in estimate_effects.__doc__
        assert bool(re.search(rf"\[{as_flag(name)}[] ]", usage)) == (name != "variances")


@pytest.mark.parametrize("public", [one for one in PUBLIC if inspect.isfunction(one)], ids=lambda one: one.__name__)
def test_public_functions_describe_every_argument_and_give_an_example(public):
    arguments, rest = inspect.getdoc(public).split("Returns:")
    assert set(inspect.signature(public).parameters) <= set(re.findall(r"\w+", arguments.split("Args:")[1]))
    assert "Raises:" in rest
    assert ">>>" in rest


@pytest.mark.parametrize("module", sorted({one.__module__ for one in PUBLIC} | {*reference.NAMES} - {"aurora_spark"}))
def test_docstring_examples_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.testmod(import_module(module))
    assert (failed, attempted > 0) == (0, True)


@pytest.mark.parametrize(
    ("keywords", "flags"),
    [
        ({"level": 95}, ["--level", "95"]),
        ({"bucket": "nope"}, ["--bucket", "nope"]),
        ({"control": "nope"}, ["--control", "nope"]),
        ({"metrics": {"a": "b/c"}}, ["--metric", "a=b/c"]),
        ({"covariates": "nope"}, ["--covariate", "nope"]),
        ({"shares": {"control": 1}}, ["--share", "control=1"]),
        ({"options": ["k"]}, ["--option", "k"]),
        ({"method": "best"}, ["--method", "best"]),
        ({"run_id": " "}, ["--run-id", " "]),
        ({"by": "advertiser_id"}, ["--by", "advertiser_id"]),
    ],
)
def test_an_error_names_the_keyword_in_python_and_the_flag_on_the_command_line(
    cli, traffic, traffic_file, tmp_path, keywords, flags
):
    with pytest.raises(AuroraError) as raised:
        estimate_effects(traffic, **keywords)
    assert (f"`{next(iter(keywords))}=`" in str(raised.value), "--" in str(raised.value)) == (True, False)
    places = ["--input", traffic_file, "--output", tmp_path / "out", "--summary-json", tmp_path / "s.json"]
    status, printed = cli("estimate", *places, *flags)
    assert (status, flags[0] in printed, "=`" in printed) == (2, True, False)
    assert json.loads((tmp_path / "s.json").read_text())["error"] in printed


def test_so_does_a_warning(cli, traffic, traffic_file, tmp_path):
    assert (
        "with `shares=`." in estimate_effects(traffic, method="mean", shares={"control": 9, "treatment": 1}).warnings[0]
    )
    flags = ["--method", "mean", "--share", "control=9", "--share", "treatment=1"]
    assert "with --share." in cli("estimate", "--input", traffic_file, "--output", tmp_path, *flags)[1]


def test_a_users_text_is_never_taken_for_a_setting(cli, traffic_file, tmp_path):
    for name in ("`level=`", "\ue000level\ue001"):
        printed = cli("estimate", "--input", traffic_file, "--output", tmp_path, "--bucket", name)[1]
        assert f"no column {name!r}" in printed


def test_an_error_keeps_both_spellings_on_its_way_from_an_executor():
    with pytest.raises(SettingsError) as raised:
        Settings(level=95)
    copy = pickle.loads(pickle.dumps(raised.value))
    assert (str(copy), copy.template) == (str(raised.value), raised.value.template)


def test_only_code_that_python_callers_cannot_reach_spells_out_a_flag():
    # The library takes frames, so it opens no file and starts no session. `settings` defines the flags.
    # A report's reader may have either interface, so the page names both.
    exempt = re.compile(
        r"cli/.*|settings|report/home|input/delimited/.*|input/files/(location|table_formats)"
        r"|engines/spark/(configuration|jars|sources|typed_source)"
    )
    for path in (ROOT / "aurora_spark").rglob("*.py"):
        if not exempt.fullmatch(path.relative_to(ROOT / "aurora_spark").with_suffix("").as_posix()):
            texts = (node.value for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Constant))
            assert [text for text in texts if isinstance(text, str) and re.search(r"(?<!`)--[a-z]", text)] == [], path


def test_each_setting_is_a_typed_keyword():
    assert [*Keywords.__annotations__] == [one.name for one in fields(Settings)]


@pytest.mark.newest
def test_mypy_catches_a_misspelling_and_knows_the_kind_of_frame(tmp_path):
    right = [
        "import polars, aurora_spark",
        "from aurora_spark import Result, aa_test, estimate_effects, evaluate, load_run",
        "rows = polars.DataFrame()",
        "result = estimate_effects(rows, unit='shop', by=['a'], guardrails={'cvr': -0.02}, level=0.9)",
        "frames: list[polars.DataFrame] = [result.effects, result.unit(7)]",
        "runs: list[Result] = [result, load_run('out')]",
    ]
    wrong = [
        "estimate_effects(rows, metod='mean')",
        "aa_test(rows, guardrail={})",
        "evaluate(rows, rows, level='high')",
        "estimate_effects('rows.csv')",
        "estimate_effects(rows, before=[1])",
        "result.effects.qeury",
        "result.reprot('a.html')",
        "aurora_spark.load_rum",
    ]
    (tmp_path / "program.py").write_text("\n".join(right + wrong))
    printed = run(sys.executable, "-m", "mypy", tmp_path / "program.py", cwd=ROOT)[1]
    faulted = {int(line) for line in re.findall(r"program.py:(\d+): error", printed)}
    assert faulted == set(range(len(right) + 1, len(right + wrong) + 1)), printed
