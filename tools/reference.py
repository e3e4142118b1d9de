"""Writes docs/reference.md from the docstrings of the public names: python -m tools.reference."""

from __future__ import annotations

import inspect
import re
import textwrap
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
OPENING = """# Python reference

These are the public names, which later releases keep working. `make reference` writes this page from their docstrings,
whose examples run as tests. Keywords and frames are typed, so an editor completes them and mypy catches a misspelling.
"""
# In the order of the page.
NAMES = {
    "aurora_spark": (
        "estimate_effects Result load_run list_runs aa_test evaluate estimate_means MeansResult user_buckets "
        "AuroraError SettingsError DataError OutputError SetupError"
    ),
    "aurora_spark.simulate.ads": "AdTraffic",
    "aurora_spark.methods.base": "Method Model Prediction Problem Uncertainty require_at_least",
    "aurora_spark.core.passes": "Pass unchanged merge merge_into combine advance together",
}
# The width of the other pages.
WIDTH = 120
_SECTION = re.compile(r"^(Args|Attributes|Returns|Raises|Example):\n((?: {4}.*\n?|\n(?= {4}))+)", re.MULTILINE)
_HEADINGS = {"Args": "Argument", "Attributes": "Attribute", "Raises": "Raises"}


def _section(found: re.Match[str]) -> str:
    """Returns a docstring's section as Markdown."""
    name, body = found[1], textwrap.dedent(found[2]).strip()
    if name == "Example":
        return f"```pycon\n{body}\n```\n"
    if name == "Returns":
        return f"**Returns:** {body}\n"
    rows = [f"| {_HEADINGS[name]} | Meaning |", "| --- | --- |"]
    for entry in re.split(r"\n(?! )", body):
        names, _, meaning = " ".join(entry.split()).partition(": ")
        rows.append(f"| `{names.replace(', ', '`, `')}` | {meaning} |")
    return "\n".join(rows) + "\n"


def _signature(name: str, function: Any) -> str:
    """Returns how a function is called, without the types."""
    given = (one for one in inspect.signature(function).parameters.values() if one.name not in ("self", "cls"))
    plain = inspect.Signature([one.replace(annotation=one.empty) for one in given])
    text = re.sub(r"<function (\w+) at \w+>", r"\1", f"{name}{plain}")
    return f"```text\n{textwrap.fill(text, WIDTH, subsequent_indent='    ')}\n```\n"


def _methods(public: type) -> dict[str, Any]:
    """Returns the public methods and properties that have a docstring, its base classes' in this package included."""
    own = {
        name: one for base in public.__mro__ if "aurora_spark" in base.__module__ for name, one in vars(base).items()
    }
    found = {
        name: getattr(public, name, None)
        for name in own
        if not name.startswith("_") and name not in inspect.get_annotations(public)
    }
    found = {name: one for name, one in found.items() if inspect.isfunction(one) or isinstance(one, property)}
    return {name: one for name, one in found.items() if one.__doc__}


def _entries(name: str, public: Any, level: int = 3) -> Iterator[str]:
    yield f"{'#' * level} `{name}`\n"
    if inspect.isfunction(public):
        yield _signature(name, public)
    yield _SECTION.sub(_section, inspect.getdoc(public) or "").strip() + "\n"
    for method, function in _methods(public).items() if inspect.isclass(public) else ():
        yield from _entries(f"{name}.{method}", function, level + 1)


def text() -> str:
    """Returns the page."""
    parts = [OPENING]
    for module, names in NAMES.items():
        parts.append(f"## `{module}`\n")
        parts += [part for name in names.split() for part in _entries(name, getattr(import_module(module), name))]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(text(), encoding="utf-8")
