"""Measures what compressed files expand to, and bounds those files that must be held in memory whole."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import pyarrow as pa

from aurora_spark.engines.interface import Files
from aurora_spark.errors import DataError
from aurora_spark.input.delimited.dialect import GZIP
from aurora_spark.input.files.file_system import Entry, on_disk

# Spark cannot pass a larger value to Python, and Arrow's arrays of text end here too.
LARGEST_BYTES = 2**31 - 1
LIMIT = "2 GB"
# A file's rate of compression is measured on this much of it, which holds a whole block of every codec.
SAMPLED_BYTES = 1 << 20
_STEP_BYTES = 1 << 18


def codec_of(head: bytes) -> str | None:
    """Returns Arrow's name for the compression of a file that starts so, or None if it has none."""
    if head.startswith(b"BZh") and head[4:10] == b"1AY&SY":
        return "bz2"
    return "gzip" if head.startswith(GZIP) else "zstd" if head.startswith(b"\x28\xb5\x2f\xfd") else None


def _steps(stream: pa.NativeFile, most: float) -> Iterator[bytes]:
    """Yields a stream's bytes until it ends, or they are more than `most`."""
    while most >= 0 and (step := stream.read(_STEP_BYTES)):
        most -= len(step)
        yield step


def count_bytes(stream: pa.NativeFile, most: float = LARGEST_BYTES) -> int:
    """Returns the bytes that a stream gives before it ends or fails, without holding them. It stops past `most`."""
    n_bytes = 0
    with suppress(OSError, pa.ArrowException):
        for step in _steps(stream, most):
            n_bytes += len(step)
    return n_bytes


def estimated_size(files: Files, entry: Entry) -> float:
    """Returns a file's size once decompressed, judged by its start. Past LARGEST_BYTES, it is only a lower bound."""
    head = files.stored_head(entry.path, SAMPLED_BYTES)
    if (codec := codec_of(head)) is None:
        return entry.size
    multiple = entry.size / len(head)
    return multiple * count_bytes(pa.CompressedInputStream(pa.BufferReader(head), codec), LARGEST_BYTES / multiple)


def has_longer_line(files: Files, entry: Entry, n_bytes: int) -> bool:
    """Says whether a line of over `n_bytes` lies in what the first SAMPLED_BYTES of a compressed file expand to."""
    head, length = files.stored_head(entry.path, SAMPLED_BYTES), 0
    if (codec := codec_of(head)) is not None:
        with suppress(OSError, pa.ArrowException):
            for step in _steps(pa.CompressedInputStream(pa.BufferReader(head), codec), LARGEST_BYTES):
                end = max(step.rfind(b"\n"), step.rfind(b"\r"))
                if (length := len(step) + (length if end < 0 else -end - 1)) > n_bytes:
                    return True
    return False


def too_large(name: str) -> DataError:
    """Returns the error for a delimited file or a workbook that is over the limit."""
    return DataError(
        f"{on_disk(name)} holds over {LIMIT}, which is the limit for a file that cannot be cut at line ends: a "
        "workbook, UTF-16, or text with line breaks inside quotes. Split it, or save it as Parquet."
    )


def decompressed(content: bytes, name: str) -> bytes:
    """Returns a file's content, decompressed if need be. Raises a DataError if it is damaged or too large."""
    if (codec := codec_of(content)) is None:
        return content
    try:
        steps = [*_steps(pa.CompressedInputStream(pa.BufferReader(content), codec), LARGEST_BYTES)]
    except (OSError, pa.ArrowException) as error:
        raise DataError(f"A compressed input file is damaged: {error}") from None
    if sum(map(len, steps)) > LARGEST_BYTES:
        raise too_large(name)
    return b"".join(steps)
