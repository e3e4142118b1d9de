"""Carries large values through Spark as small rows of bytes, since Spark 3.5 bounds an Arrow batch only by its rows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from aurora_spark.packing.chunks import SHUFFLE_CHUNK_BYTES


def in_parts(payloads: list[bytes]) -> dict[str, pa.Array]:
    """Returns the columns `part`, with a few kilobytes of a payload in each row, and `ends`, which marks its last."""
    ends = np.cumsum([len(payload) for payload in payloads])
    offsets = np.union1d(ends, np.arange(0, ends[-1], SHUFFLE_CHUNK_BYTES))
    buffers = [None, pa.py_buffer(offsets.astype(np.int32)), pa.py_buffer(b"".join(payloads))]
    parts = pa.Array.from_buffers(pa.binary(), len(offsets) - 1, buffers)
    return {"part": parts, "ends": pa.array(np.isin(offsets[1:], ends))}


def whole(parts: Iterable[tuple[bytes, bool]]) -> Iterator[bytes]:
    """Yields the payloads again, from the values of those two columns."""
    held = []
    for part, ends in parts:
        held.append(part)
        if ends:
            yield b"".join(held)
            held = []
