import shutil
import sys
import sysconfig

import pytest

from tests.support import ROOT, run


@pytest.fixture(scope="session")
def bare_python(tmp_path_factory):
    """An interpreter with the third-party dependencies, and without this package."""
    folder = tmp_path_factory.mktemp("bare")
    script = folder / "python"
    # -S skips the hook by which an editable install is found, and -P the working folder.
    packages = sysconfig.get_path("purelib")
    script.write_text(f'#!/bin/sh\nPYTHONPATH="$PYTHONPATH:{packages}" exec "{sys.executable}" -S -P "$@"\n')
    script.chmod(0o755)
    assert (
        "ModuleNotFoundError: No module named 'aurora_spark'"
        in run(script, "-c", "import pandas, aurora_spark", cwd=folder)[1]
    )
    return script


@pytest.fixture(scope="session")
def source(tmp_path_factory):
    """A git repository with what a build needs."""
    folder = tmp_path_factory.mktemp("source")
    shutil.copytree(ROOT / "aurora_spark", folder / "aurora_spark")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, folder)
    for command in (
        "init",
        "add .",
        "-c user.name=test -c user.email=test@example.invalid commit --no-gpg-sign -m all",
    ):
        assert run("git", *command.split(), cwd=folder)[0] == 0
    return folder


@pytest.fixture(scope="session")
def wheel_file(source, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    assert run(sys.executable, "-m", "build", "--wheel", "--outdir", folder, source)[0] == 0
    return next(folder.glob("*.whl"))
