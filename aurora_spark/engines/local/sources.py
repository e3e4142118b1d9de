"""Opens files or a caller's frame as an input table in this process."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from aurora_spark.core.batching import gather
from aurora_spark.engines.interface import InputTable, Relation, Selection, Snapshot
from aurora_spark.engines.local.expressions import Expressions
from aurora_spark.engines.local.fields import with_fields
from aurora_spark.engines.local.files import LocalFiles
from aurora_spark.engines.local.frames import FrameAdapter
from aurora_spark.engines.local.limits import Limits
from aurora_spark.engines.local.opened import Opened, Skippable
from aurora_spark.engines.local.packed import RowStream
from aurora_spark.engines.local.relation import LocalRelation
from aurora_spark.engines.local.text_source import OpenedText, open_text
from aurora_spark.engines.local.typed_source import open_typed
from aurora_spark.errors import NeedsSparkError
from aurora_spark.input import types
from aurora_spark.input.column_types import ColumnTypes
from aurora_spark.input.delimited.parser import NOTE
from aurora_spark.input.delimited.text_files import TextFiles
from aurora_spark.input.fields import Field
from aurora_spark.input.files import snapshots
from aurora_spark.input.files.listing import blaming_changes
from aurora_spark.input.files.location import DELIMITED, Found, Location, find_input, unreadable
from aurora_spark.input.times import TimeColumn
from aurora_spark.input.typed_column import TypedColumn
from aurora_spark.packing.layout import Column
from aurora_spark.runtime.libraries import require_libraries
from aurora_spark.settings import Settings
from aurora_spark.wording import first_line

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


class _LocalTable(InputTable):
    """What files and frames have in common: their columns are read, then filtered and put under their aliases."""

    limits: Limits

    @abstractmethod
    def _read(self, wanted: Sequence[TypedColumn], keys: Collection[str], selection: Selection) -> RowStream:
        """Returns these columns under their labels, and NOTE for delimited text."""

    def _with_fields(
        self, wanted: Sequence[TypedColumn], fields: Mapping[str, Field], keys: Collection[str], selection: Selection
    ) -> RowStream:
        """Returns `_read` for columns of plain values, among which may be these fields."""
        for column in wanted:
            Column.of_arrow(pa.field(column.name, self.type_of(column.name))).require_plain()
        if not fields:
            return self._read(wanted, keys, selection)
        stored = [one for one in wanted if one.name not in fields] + [TypedColumn(f.column) for f in fields.values()]
        if selection.since is not None and selection.since[0].name in fields:
            selection = selection._replace(since=None)
        rows, add = self._read([*dict.fromkeys(stored)], keys, selection), partial(with_fields, fields)
        return LocalRelation.of(rows, self.limits).by_chunk(add, add(rows.schema.empty_table()).schema).rows

    def select(self, selection: Selection) -> Relation:
        (selection, fields), where, terms = self.column_types.with_fields(selection), None, {}
        if selection.where is not None or selection.aggregates:
            sql = Expressions(self)
            where = None if selection.where is None else sql.condition(selection.where)
            terms = {alias: sql.term(aggregate) for alias, aggregate in selection.aggregates.items()}
        computed = [column for one in (where, *terms.values()) if one is not None for column in one.columns]
        keys = [name for alias, name in selection.columns.items() if alias in selection.keys]
        selected = self.column_types.selected(selection)
        rows = self._with_fields([*dict.fromkeys([*selected.values(), *computed])], fields, keys, selection)
        columns = {alias: one.label for alias, one in selected.items()} | ({} if self.text is None else {NOTE: NOTE})

        def aliased(chunk: pa.Table) -> pa.Table:
            if where is not None:
                passes = sql.evaluate(where, chunk)
                chunk = chunk.filter(pc.or_(passes, chunk[NOTE].is_valid()) if NOTE in columns else passes)
            found = {alias: chunk[name] for alias, name in columns.items()}
            return pa.table(found | (sql.evaluate_all(terms, chunk) if terms else {}))

        schema = aliased(rows.schema.empty_table()).schema
        if where is None and not terms:
            return LocalRelation.of(RowStream(schema, lambda: map(aliased, rows.chunks())), self.limits)
        return LocalRelation.of(rows, self.limits).by_chunk(aliased, schema)


class FileTable(_LocalTable):
    """Files, whose columns have the types that Spark would give them.

    Opening them reads no rows, apart from JSON's for its schema and the first of each delimited file.
    """

    _opened: Opened | OpenedText
    _snapshot: Callable[[TimeColumn], Snapshot | None]

    def __init__(self, location: Location, settings: Settings, limits: Limits, found: Found | None = None) -> None:
        if location.path is None:
            raise NeedsSparkError(f"{location.table} is a table in a catalog")
        self.path, self.limits, self.column_types = location.path, limits, ColumnTypes(self, settings)
        with _reading(self.path):
            found = found or find_input(LocalFiles(), self.path, location)
        with blaming_changes(found.listing), _reading(self.path):
            self._open(found, location, settings)
        self.stored_names, self.listing = self._opened.columns.names, found.listing
        self.notes = found.notes

    def _open(self, found: Found, location: Location, settings: Settings) -> None:
        self.record = found.record
        if found.format == "delta":
            # `deltalake` is slow to import, and a fit that reads and writes no table does without it.
            require_libraries("deltalake")
            from aurora_spark.engines.local.delta_source import open_delta, snapshot

            self._opened, table = open_delta(found, location.version, self.limits)
            self.record, self._snapshot = found.record | {"input_version": table.version()}, partial(snapshot, table)
            return
        column_types, open_found = self.column_types, partial(FileTable, location, settings, self.limits)
        self._snapshot = lambda _: snapshots.of_files(found, location, column_types, open_found)
        self.limits.require_size(sum(entry.size for entry in found.entries))
        self.text = text = TextFiles.sniff(found, settings, location.text) if found.format in DELIMITED else None
        self._opened = (
            open_text(found, text, settings, self.limits) if text else open_typed(found, settings, self.limits)
        )

    def snapshot(self, time: TimeColumn) -> Snapshot | None:
        return self._snapshot(time)

    def stored_type(self, name: str) -> pa.DataType:
        return types.as_in_spark(self._opened.columns.field(name).type)

    def stores_numbers(self, name: str) -> bool:
        return types.is_numeric(self.stored_type(name))

    def _chunks(self, wanted: Sequence[TypedColumn], keys: Collection[str], selection: Selection) -> Iterator[pa.Table]:
        if isinstance(opened := self._opened, OpenedText):
            return opened.read(wanted)
        kinds = {column.name: self.stored_type(column.name) for column in wanted}

        def cast(name: str, values: pa.ChunkedArray) -> pa.ChunkedArray:
            # A time loses its nanoseconds, as it does on Spark. A key may lose nothing.
            is_time = pa.types.is_timestamp(values.type) and name not in keys
            return values.cast(kinds[name], safe=False) if is_time else types.cast(values, kinds[name])

        skippable = None
        if selection.since is not None:
            time, start = selection.since
            skippable = Skippable.before(start, time, self.stored_type(time.name))
        chunks = opened.read([*kinds], skippable)
        return (pa.table({name: cast(name, chunk[name]) for name in kinds}) for chunk in chunks)

    def _read(self, wanted: Sequence[TypedColumn], keys: Collection[str], selection: Selection) -> RowStream:
        if not selection.summed and selection.where is None:
            self.limits.require_rows(self._opened.n_rows, len(wanted))
        kinds = {column.label: column.arrow_type(self.stored_type(column.name)) for column in wanted}

        def chunks() -> Iterator[pa.Table]:
            with _reading(self.path):
                for run in gather(self._chunks(wanted, keys, selection), len, FEWEST_ROWS):
                    yield pa.concat_tables(run).combine_chunks()

        return RowStream(pa.schema(kinds | ({} if self.text is None else {NOTE: pa.string()})), chunks)


class FrameTable(_LocalTable):
    """A caller's frame. Only the columns that are used are converted."""

    def __init__(self, frame: FrameAdapter, settings: Settings, limits: Limits) -> None:
        self.column_types = ColumnTypes(self, settings)
        self._frame, self.stored_names, self.limits = frame, frame.names, limits
        self._converted_columns: dict[tuple[object, ...], pa.Table] = {}

    def _converted(self, names: Sequence[str], keys: Collection[str]) -> pa.Table:
        """Returns these columns, of which each is converted only once. A lazy frame's must be computed together."""
        columns: dict[str, pa.ChunkedArray] = {}
        for part in [names] if self._frame.is_lazy else [[name] for name in names]:
            own_keys = [name for name in part if name in keys]
            if (known_as := (*part, None, *own_keys)) not in self._converted_columns:
                self._converted_columns[known_as] = self._frame.with_nested(part, own_keys)
            columns |= {name: self._converted_columns[known_as][name] for name in part}
        return pa.table(columns)

    def stored_type(self, name: str) -> pa.DataType:
        return self._converted([name], [])[name].type

    def stores_numbers(self, name: str) -> bool:
        return not self._frame.holds_labels(name)

    def _read(self, wanted: Sequence[TypedColumn], keys: Collection[str], selection: Selection) -> RowStream:
        return RowStream.of(self._converted([column.name for column in wanted], keys))
