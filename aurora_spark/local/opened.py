"""What each of the local engine's readers gives."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import pyarrow as pa


class Opened(NamedTuple):
    """An input whose rows are still to be read."""

    columns: pa.Schema
    n_rows: float  # an estimate, for text
    # Gives chunks with at least the named columns. Those of delimited text also have NOTE.
    read: Callable[[list[str]], Iterator[pa.Table]]
