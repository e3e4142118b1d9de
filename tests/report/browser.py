"""Uses a report in Chromium as a reader would."""

import csv
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.report import PAINTED
from tests.support import to_pandas

SCREENS = {
    "desktop": {"viewport": {"width": 1280, "height": 900}},
    "phone": {"viewport": {"width": 360, "height": 740}, "is_mobile": True, "has_touch": True},
}
SCRIPT = "<script>window.broken=1</script>\"'`/広告"
CPC = {"cpc": "cost/clicks"}


class Reader:
    def __init__(self, page, folder):
        self.page, self.folder, self.faults, self.requests = page, folder, [], []
        page.on("pageerror", lambda error: self.faults.append(str(error)))
        page.on("console", lambda message: self.faults.append(message.text))
        page.on("request", lambda request: self.requests.append(request.url))

    def open(self, source, **keywords):
        """Takes a result or a page's path."""
        if not isinstance(source, Path):
            source.report(self.folder / "page.html", **keywords)
            source = self.folder / "page.html"
        self.page.goto("about:blank")
        self.page.goto(source.as_uri())
        return self.settle()

    def settle(self):
        self.page.evaluate(PAINTED)
        return self

    def follow(self, text):
        self.page.get_by_role("link", name=text, exact=True).first.click()
        return self.settle()

    def back(self):
        self.page.go_back()
        return self.settle()

    def look_up(self, query):
        self.page.fill("#query", query)
        return self.settle()

    @property
    def text(self):
        return self.page.locator("main:visible").inner_text()

    @property
    def headings(self):
        return self.page.locator("h3:visible").all_inner_texts()

    @property
    def fits_the_screen(self):
        """Nothing scrolls sideways, neither the page nor a table."""
        inside = "[...document.querySelectorAll('.rows')].every(box => box.scrollWidth <= box.clientWidth + 1)"
        width = self.page.viewport_size["width"]
        return self.page.evaluate(f"document.documentElement.scrollWidth <= {width} && {inside}")

    @property
    def focused(self):
        return self.page.evaluate("document.activeElement.textContent")

    def press(self, *keys):
        for key in keys:
            self.page.keyboard.press(key)
        return self.settle()

    def tab_to(self, text):
        """Moves on by the keyboard alone, to the control with this text or label."""
        is_there = "text => [document.activeElement.ariaLabel, document.activeElement.textContent].includes(text)"
        for _ in range(100):
            self.page.keyboard.press("Tab")
            if self.page.evaluate(is_there, text):
                return self
        pytest.fail(f"The keyboard does not reach {text!r}.")

    def table(self, name=None):
        return self.page.locator("main:visible .table" + (f'[data-name="{name}"]' if name else "")).first

    def shown(self, name=None):
        """The text of the cells on view, under their headings."""
        read = (
            "rows => rows.map(row => Object.fromEntries([...row.cells].map(c => [c.dataset.heading, c.textContent])))"
        )
        return pd.DataFrame(self.table(name).locator("tbody tr").evaluate_all(read))

    def sort(self, name, heading, order):
        if (menu := self.table(name).locator("select")).is_visible():
            menu.select_option(label=f"{heading}, {order}")
        while (cell := self.table(name).locator(f"th:has(:text-is('{heading}'))")).get_attribute("aria-sort") != order:
            cell.click()

    def download(self, name=None):
        with self.page.expect_download() as download:
            self.table(name).locator(".save").click()
        return download.value.suggested_filename, download.value.path().read_bytes().decode("utf-8-sig")

    def saved(self, name=None):
        """The saved file, with every cell as text."""
        header, *rows = csv.reader(io.StringIO(self.download(name)[1], newline=""))
        return pd.DataFrame(rows, columns=header)


def numbers(texts):
    return np.array([float(text or "nan") for text in texts])


def percentages(cell):
    """The figures in a cell, as fractions, beside half of their last digit."""
    found = re.findall(r"([+-]?[\d,]+(?:\.(\d+))?)%", cell)
    return [(float(text.replace(",", "")) / 100, 0.00501 * 10.0 ** -len(decimals)) for text, decimals in found]


def assert_shows(cells, expected):
    """Each cell has its row's figures, to the digits that it shows."""
    for cell, row in zip(cells, np.asarray(expected, dtype=float), strict=True):
        for (value, half), exact in zip(percentages(cell), row[np.isfinite(row)], strict=True):
            assert value == pytest.approx(exact, abs=half, rel=0.005 * (abs(exact) >= 10)), cell


def assert_saved_matches(saved, result, digits=9):
    """Returns the rows of `effects` that were saved, in the file's order."""
    effects, keys = to_pandas(result.effects), [*result.by, *result.unit_columns, "arm", "metric"]
    rows = effects.assign(**{key: effects[key].fillna("").astype(str) for key in keys}).set_index(keys)
    rows = rows.loc[pd.MultiIndex.from_frame(saved[keys])]
    assert {"estimate", "contribution"} & set(saved)
    for name in rows.columns.intersection(saved.columns):
        if rows[name].dtype == float:
            np.testing.assert_allclose(numbers(saved[name]), rows[name], rtol=10.0 ** (1 - digits), err_msg=name)
        else:
            assert saved[name].tolist() == rows[name].fillna("").tolist()
    return rows.reset_index()
