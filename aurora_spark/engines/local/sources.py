"""Opens files or a caller's frame as the source of a fit in this process."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import pyarrow as pa

from aurora_spark.engines.local.files import LocalFiles
from aurora_spark.engines.local.frames import Frame
from aurora_spark.engines.local.limits import Limits
from aurora_spark.engines.local.opened import Opened
from aurora_spark.engines.local.packed import LocalPacked, SlotRows
from aurora_spark.engines.local.text_source import open_text
from aurora_spark.engines.local.typed_source import open_typed
from aurora_spark.errors import NeedsSparkError, SettingsError
from aurora_spark.libraries import require_libraries
from aurora_spark.packing.layout import Column, Layout, key_types, resolve, resolve_columns
from aurora_spark.packing.rows import CHUNK_ROWS
from aurora_spark.packing.streams import gather_batches
from aurora_spark.pipeline.packed import Source
from aurora_spark.read import numbers, types
from aurora_spark.read.delimited import NOTE
from aurora_spark.read.listing import blaming_changes
from aurora_spark.read.location import DELIMITED, Found, Location, find_input, unreadable
from aurora_spark.read.names import find
from aurora_spark.read.text import TextFiles
from aurora_spark.settings import Settings
from aurora_spark.wording import first_line, setting

# Cleaning a chunk has a fixed cost, so the rows of small files are gathered into chunks of at least this many.
FEWEST_ROWS = 1 << 14


@contextmanager
def _reading(name: str) -> Iterator[None]:
    """Gives a damaged file a clear error. A fault of the disk may pass, so it stays as it is."""
    try:
        yield
    except pa.ArrowNotImplementedError as error:
        raise NeedsSparkError(f"PyArrow cannot read {name} ({first_line(error)})") from None
    except (pa.ArrowInvalid, pa.ArrowTypeError, PermissionError) as error:
        raise unreadable(name, first_line(error)) from None
    except OSError as error:
        if error.errno:
            raise
        raise unreadable(name, first_line(error)) from None


def _used(layout: Layout) -> list[str]:
    return list(dict.fromkeys(layout.sources.values()))


def _in_slots(opened: Opened, layout: Layout, name: str) -> SlotRows:
    """The rows under their slot names, in the types that Spark would give them."""
    kinds = {field.name: types.as_in_spark(field.type) for field in opened.columns}

    def in_slots(chunk: pa.Table) -> list[pa.RecordBatch]:
        slots = {slot: types.cast(chunk[source], kinds[source]) for slot, source in layout.sources.items()}
        return pa.table(slots | ({NOTE: chunk[NOTE]} if NOTE in chunk.column_names else {})).to_batches()

    def chunks() -> Iterator[pa.Table]:
        with _reading(name):
            batches = (batch for chunk in opened.read(_used(layout)) for batch in in_slots(chunk))
            yield from gather_batches(batches, FEWEST_ROWS)

    return SlotRows(pa.schema({slot: kinds[source] for slot, source in layout.sources.items()}), chunks())


def _open(found: Found, location: Location, settings: Settings, limits: Limits) -> Source:
    record, text = found.record, None
    if found.format == "delta":
        # `deltalake` is slow to import, and a fit that reads and writes no table does without it.
        require_libraries("deltalake")
        from aurora_spark.engines.local.delta_source import open_delta

        opened, record["input_version"] = open_delta(found, location.version, limits)
    else:
        limits.require_size(sum(entry.size for entry in found.entries))
        text = TextFiles.sniff(found, settings, location.text) if found.format in DELIMITED else None
        opened = open_text(found, text, settings, limits) if text else open_typed(found, limits)
    columns = list(map(Column.of_arrow, opened.columns))
    layout = resolve_columns(settings, columns, text)
    if not layout.by_user:
        limits.require_rows(opened.n_rows, len(layout.sources))
    rows = _in_slots(opened, layout, str(location.path))
    pack, notes = partial(LocalPacked, rows, layout, limits), found.notes + (text.notes if text else ())
    return Source(key_types(layout, columns), layout, rows, pack, record, notes, found.listing)


def file_source(location: Location, settings: Settings, limits: Limits) -> Source:
    """Reads no rows, apart from JSON's for its schema and the first of each delimited file."""
    if location.path is None:
        raise NeedsSparkError(f"{location.table} is a table in a catalog")
    if settings.where is not None:
        raise NeedsSparkError("a row filter is Spark SQL")
    with _reading(location.path):
        found = find_input(LocalFiles(), location.path, location)
    with blaming_changes(found.listing), _reading(location.path):
        return _open(found, location, settings, limits)


def frame_source(frame: Frame, settings: Settings, limits: Limits) -> Source:
    """Converts the columns that the settings name."""
    if settings.where is not None:
        raise SettingsError(
            f"{setting('where')} is Spark SQL. Filter a pandas, Polars or Arrow frame before passing it."
        )
    covariates = [find(name, frame.names, "covariates") for name in settings.covariates]
    layout = resolve(settings, frame.names, list(filter(frame.holds_labels, covariates)), numbers.PLAIN)
    table = frame.to_arrow(_used(layout), layout.key_sources)
    columns = list(map(Column.of_arrow, table.schema))
    slots = pa.table({slot: table[source] for slot, source in layout.sources.items()})
    rows = SlotRows(slots.schema, (slots.slice(start, CHUNK_ROWS) for start in range(0, len(slots), CHUNK_ROWS)))
    return Source(key_types(layout, columns), layout, rows, partial(LocalPacked, rows, layout, limits))
