"""What a command prints of a run that it has fitted."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from aurora_spark.text import printout

HINTS = printout.Hints("--goal METRIC=up or =down", "--verbose shows")


def print_run(summary: Mapping[str, Any], args: Namespace) -> None:
    """Prints a run's decisions, scorecard and warnings, and with `--verbose` its notes."""
    print(printout.as_text(summary, HINTS, bool(args.verbose)))
