"""The oldest libraries that the tests pass with. A platform's own may be older."""

from __future__ import annotations

import re
from contextlib import suppress
from functools import cache
from importlib import metadata

from aurora_spark.errors import VersionError

Version = tuple[int, ...]

# Those that every run loads. pyproject.toml has the same floors.
OLDEST = {
    "numpy": "1.23.5",
    "pandas": "1.5.3",
    # Earlier ones crash the process in the CSV reader.
    "pyarrow": "16.1",
    "scipy": "1.11.1",
    "threadpoolctl": "3.1",
}
# Those that only some runs load. Each is checked where it is first needed.
OLDEST_IF_USED = {
    "deltalake": "1.7",
    "matplotlib": "3.7.2",
    "openpyxl": "3.1.2",
    "psutil": "5.9.4",
    "scikit-learn": "1.3",
    "xxhash": "3.2",
}


def parse(version: str) -> Version:
    """The leading numbers, without any suffix such as a vendor's."""
    found = re.match(r"\d+(\.\d+)*", version)
    return tuple(map(int, found[0].split("."))) if found else ()


def as_text(version: Version) -> str:
    """The reverse of `parse`."""
    return ".".join(map(str, version))


@cache
def require_libraries(*also: str) -> None:
    """Raises a VersionError that names every library which is too old, among those of all runs and `also`."""
    old = {}
    for name, oldest in (OLDEST | {name: OLDEST_IF_USED[name] for name in also}).items():
        # A library that was copied into place has no record. If it is absent, importing it says so.
        with suppress(metadata.PackageNotFoundError):
            if parse(installed := metadata.version(name)) < parse(oldest):
                old[f"{name} {installed}"] = f'"{name}>={oldest}"'
    if old:
        raise VersionError(f"Too old for aurora-spark: {', '.join(old)}. Run: pip install {' '.join(old.values())}")
