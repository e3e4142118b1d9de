"""Every command prints its help and the release, and the help shows every setting."""

import sys
import tomllib
from importlib import import_module

import pytest

import aurora_spark
from aurora_spark.cli import COMMANDS, main
from aurora_spark.cli.flags.flag import as_flag
from aurora_spark.settings import ABOUT
from tests.support import JOB, ROOT, run


def squeezed(text):
    """Without white space, which argparse rearranges."""
    return "".join(text.split())


def printed_by(capsys, *words):
    with pytest.raises(SystemExit) as stopped:
        main(words)
    assert stopped.value.code == 0
    return capsys.readouterr().out


def assert_lists_every_flag(page, command):
    for flag in (
        flag for flags in import_module(f"aurora_spark.cli.commands.{command}").FLAGS.values() for flag in flags
    ):
        assert (flag.name if flag.name.startswith("-") else flag.metavar) in page
        assert squeezed(flag.help) in squeezed(page)


def test_the_first_page_lists_every_command(capsys):
    assert set(COMMANDS) <= set(printed_by(capsys, "--help").split())


@pytest.mark.parametrize("command", COMMANDS)
def test_a_commands_help_describes_each_of_its_flags(capsys, command):
    assert_lists_every_flag(printed_by(capsys, command, "--help"), command)


def test_the_job_files_help_describes_every_setting():
    status, page = run(sys.executable, JOB, "--help")
    assert status == 0, page
    assert_lists_every_flag(page, "estimate")
    for name, about in ABOUT.items():
        assert (as_flag(name) in page and squeezed(about.meaning) in squeezed(page)) == (about.section is not None)


def test_the_release_has_one_number(capsys):
    number = aurora_spark.__version__
    assert tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"] == number
    assert printed_by(capsys, "--version") == printed_by(capsys, "estimate", "--version") == f"aurora-spark {number}\n"
    assert f"\n## {number}\n" in (ROOT / "CHANGELOG.md").read_text()
