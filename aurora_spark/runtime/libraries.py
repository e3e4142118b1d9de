"""The oldest libraries that the tests pass with. A platform's own may be older."""

from __future__ import annotations

import re
from functools import cache
from importlib import metadata
from importlib.util import find_spec

from aurora_spark.errors import VersionError

Version = tuple[int, ...]

# Those that every run loads. pyproject.toml has the same floors.
OLDEST = {
    "numpy": "1.23.5",
    "pandas": "1.5.3",
    # Earlier ones crash the process in the CSV reader.
    "pyarrow": "16.1",
    "scipy": "1.11.1",
    # Version 2 fails on the OpenBLAS that comes with NumPy.
    "threadpoolctl": "3.1",
}
# Those that only some runs load. Each is checked where it is first needed.
OLDEST_IF_USED = {
    "deltalake": "1.7",
    "duckdb": "1.5",
    "matplotlib": "3.7.2",
    "openpyxl": "3.1.2",
    "psutil": "5.9.4",
    "scikit-learn": "1.3",
    "sqlglot": "30.41",
    "xxhash": "3.2",
}
# The first versions that pip must not choose. pyproject.toml has the same bounds.
FIRST_UNSUITED = {
    # PySpark does not fully support it.
    "pandas": "3",
    # It needs NumPy 2 and does not tell pip so, which would install it beside a platform's NumPy 1.
    "pyarrow": "26",
    # Its minor releases change the trees that it parses SQL into.
    "sqlglot": "30.42",
}
# The libraries that are imported under another name.
MODULES = {"scikit-learn": "sklearn"}


def parse(version: str) -> Version:
    """The leading numbers, without any suffix such as a vendor's."""
    found = re.match(r"\d+(\.\d+)*", version)
    return tuple(map(int, found[0].split("."))) if found else ()


def as_text(version: Version) -> str:
    """Returns a version's numbers with dots between them."""
    return ".".join(map(str, version))


def requirement(name: str) -> str:
    """Returns what to ask pip for, quoted for a shell."""
    cap = f",<{FIRST_UNSUITED[name]}" if name in FIRST_UNSUITED else ""
    return f'"{name}>={(OLDEST | OLDEST_IF_USED)[name]}{cap}"'


def _installed(name: str) -> Version | None:
    """Returns a library's version, or None if pip has no record of it, as when it was copied into place."""
    try:
        return parse(metadata.version(name))
    except metadata.PackageNotFoundError:
        return None


def _fault(name: str) -> str | None:
    """Returns what is wrong with a library, or None."""
    if (version := _installed(name)) is None:
        return f"{name} is missing" if find_spec(MODULES.get(name, name)) is None else None
    if version < parse((OLDEST | OLDEST_IF_USED)[name]):
        return f"{name} {as_text(version)} is too old"
    if name == "pyarrow" and version >= parse(FIRST_UNSUITED[name]) and (_installed("numpy") or (2,)) < (2,):
        return f"{name} {as_text(version)} does not work with NumPy 1"
    return None


@cache
def require_libraries(*also: str) -> None:
    """Raises a VersionError that names every library which cannot work, among those of all runs and `also`."""
    if faults := {name: fault for name in (*OLDEST, *also) if (fault := _fault(name))}:
        remedy = f"pip install {' '.join(map(requirement, faults))}"
        raise VersionError(f"aurora-spark cannot run, since {', and '.join(faults.values())}. Run: {remedy}")
