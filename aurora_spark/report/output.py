"""Writes a report's page."""

from __future__ import annotations

import os

from aurora_spark import outputs
from aurora_spark.report.content import Content


def write_page(path: str | os.PathLike[str], content: Content) -> None:
    """Draw the charts, and replace the file in one step."""
    # Matplotlib is slow to import, and most runs draw nothing.
    from aurora_spark.report.page import render

    outputs.write_text(path, render(content))
