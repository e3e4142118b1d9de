"""Runs each page's examples in order, in an empty folder.

A word after a fence's language excuses the block: `untested`, or where else it is run. A block of `text printed`
holds lines that the example before it prints, in order.
"""

import re
import shlex
import sys

import pytest

import aurora_spark
from aurora_spark.cli import build_parser
from aurora_spark.methods.registry import METHODS
from aurora_spark.runtime import libraries
from tests.support import ROOT, run
from tools import reference

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
PRINTED = ("text", "printed")
SAME_PROGRAM = "spark-submit jobs/estimate_effects.py"


def examples(page):
    blocks = re.findall(r"^```(\w+) ?(\S*)\n(.*?)^```", page.read_text(), re.S | re.M)
    return [block for block in blocks if block[0] == "toml" or block[:2] in (("sh", ""), ("python", ""), PRINTED)]


def needs_java(page):
    signs = r"spark-submit|(?<![\w_])spark\.|--engine spark|aurora-spark jars"
    return any(re.search(signs, code) for _, _, code in examples(page))


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, id=page.name, marks=[pytest.mark.jvm] * needs_java(page)) for page in PAGES if examples(page)],
)
def test_examples_run(page, request, cli, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"spark": request.getfixturevalue("spark") if needs_java(page) else None, "__name__": __name__}
    for language, name, code in examples(page):
        if language == "toml":
            (tmp_path / name).write_text(code)
        elif language == "python":
            exec(code, names)
            printed = capsys.readouterr().out
        elif (language, name) == PRINTED:
            # A page wraps long lines, and has "..." for what it leaves out.
            pattern = ".*".join(re.escape(" ".join(part.split())) for part in code.split("..."))
            assert re.search(pattern, " ".join(printed.split())), printed
        else:
            for line in (
                code.replace("\\\n", " ").replace(SAME_PROGRAM, "aurora-spark estimate --engine spark").splitlines()
            ):
                program, *words = shlex.split(line, comments=True)
                status, printed = (
                    run(sys.executable, ROOT / words[0], *words[1:]) if program == "python" else cli(*words)
                )
                assert status == 0, printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text()):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_every_method_and_flag_of_the_job_is_documented():
    text = "".join(page.read_text() for page in PAGES)
    flags = re.findall(r"--[a-z-]+", build_parser().parse_args(["estimate"]).parser.format_usage())
    assert [name for name in (*flags, *(f"`{method}`" for method in METHODS)) if name not in text] == []


def test_the_reference_is_current_and_has_every_public_name():
    assert sorted(reference.NAMES["aurora_spark"].split()) == sorted(aurora_spark.__all__)
    assert reference.PAGE.read_text() == reference.text(), "Run `make reference`."


def test_the_recipes_install_all_that_a_job_on_spark_needs():
    needed = {*libraries.OLDEST, *libraries.OLDEST_IF_USED} - {"deltalake", "duckdb"}
    in_databricks = {"numpy", "pandas", "scipy", "scikit-learn", "matplotlib"}
    for page, names in (("clusters.md", needed), ("scheduling.md", needed - in_databricks)):
        text = (ROOT / "docs" / page).read_text()
        assert [name for name in names if libraries.requirement(name) not in text] == []
