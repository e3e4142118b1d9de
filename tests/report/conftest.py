import shutil

import pytest
from playwright.sync_api import sync_playwright

from tests.report import experiments
from tests.report.browser import SCREENS, Reader

# The milliseconds that a step may take on a busy machine.
PATIENCE = 15_000


@pytest.fixture(scope="module")
def chromium():
    if not (path := next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)):
        pytest.skip("no Chromium is on the PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=["--disable-quic"])
        yield browser
        browser.close()


@pytest.fixture(scope="session")
def review(tmp_path_factory):
    """The run of `experiments.py`, and its page."""
    result = experiments.review()
    result.report(path := tmp_path_factory.mktemp("report") / "review.html")
    return result, path


def reading_on(screen, chromium, folder):
    with chromium.new_context(**SCREENS[screen], offline=True) as context:
        context.set_default_timeout(PATIENCE)
        reader = Reader(context.new_page(), folder)
        yield reader
        assert reader.faults == []
        assert {url.partition(":")[0] for url in reader.requests} <= {"file"}


@pytest.fixture(params=SCREENS)
def reader(request, chromium, tmp_path):
    """On each screen in turn."""
    yield from reading_on(request.param, chromium, tmp_path)


@pytest.fixture
def phone(chromium, tmp_path):
    yield from reading_on("phone", chromium, tmp_path)


@pytest.fixture
def desktop(chromium, tmp_path):
    yield from reading_on("desktop", chromium, tmp_path)
