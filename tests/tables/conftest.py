import shutil

import pytest

from tests.support import renamed


@pytest.fixture(scope="module")
def published(request, result, tmp_path_factory):
    """A folder with the module's `result` under each of the ids in its `PUBLISHED`. Tests take a copy."""
    folder = tmp_path_factory.mktemp("published")
    for run_id, (fit_id,) in request.module.PUBLISHED.items():
        renamed(result, run_id, fit_id).write(folder)
    return folder


@pytest.fixture
def out(published, tmp_path):
    return shutil.copytree(published, tmp_path / "out")


@pytest.fixture
def no_locks(monkeypatch):
    monkeypatch.setattr("fcntl.flock", lambda handle, how: None)
