"""pandas, Polars and Arrow frames: their columns as Arrow, and a result as the same kind of frame."""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from itertools import takewhile
from typing import Any

import pandas as pd
import pyarrow as pa

from aurora_spark.core.block import Array
from aurora_spark.errors import DataError
from aurora_spark.input import schemas, types
from aurora_spark.packing.layout import Column


class FrameAdapter(ABC):
    """A caller's frame. Only the columns that are asked for are converted, so the rest may hold anything."""

    # Whether the rows are computed anew each time, and so may come in another order.
    is_lazy = False

    def __init__(self, given: Any, names: Sequence[object]) -> None:
        self.given, self.names = given, [str(name) for name in names]

    @abstractmethod
    def holds_labels(self, name: str) -> bool:
        """Whether a column holds categories, and not quantities."""

    @abstractmethod
    def _arrays(self, names: Sequence[str], keys: Sequence[str]) -> list[pa.Array | pa.ChunkedArray]: ...

    @abstractmethod
    def like(self, table: pa.Table, key_sources: Mapping[str, str]) -> Any:
        """The table as this kind of frame. Each key takes the type of the column here that it came from."""

    def filter(self, kept: Array) -> Any:
        """Returns the rows where a mask holds, as this kind of frame."""
        return self.given.filter(kept)

    def with_nested(self, names: Sequence[str], keys: Sequence[str]) -> pa.Table:
        """Returns these columns without their encodings, whether or not they hold plain values."""
        columns = zip(names, self._arrays(names, keys), strict=True)
        return pa.table({name: types.cast(values, types.plain(values.type)) for name, values in columns})

    def to_arrow(self, names: Sequence[str], keys: Sequence[str]) -> pa.Table:
        """These columns, in plain types. Raises a DataError for one that holds no plain values."""
        for field in (table := self.with_nested(names, keys)).schema:
            Column.of_arrow(field).require_plain()
        return table


class PandasFrame(FrameAdapter):
    """A pandas DataFrame."""

    def _series(self, name: str) -> pd.Series:
        return self.given.iloc[:, self.names.index(name)]

    def holds_labels(self, name: str) -> bool:
        return holds_labels(self._series(name))

    def _array(self, name: str, is_key: bool) -> pa.Array:
        try:
            return pa.array(self._series(name), from_pandas=True)
        except (pa.ArrowException, OverflowError) as error:
            if is_key:
                raise DataError(f"The key column {name!r} mixes types ({error}). Make it text.") from None
            return pa.array(self._series(name).astype("string"), from_pandas=True)

    def _arrays(self, names: Sequence[str], keys: Sequence[str]) -> list[pa.Array]:
        return [self._array(name, name in keys) for name in names]

    def filter(self, kept: Array) -> pd.DataFrame:
        return self.given[kept]

    def like(self, table: pa.Table, key_sources: Mapping[str, str]) -> pd.DataFrame:
        frame = effects_in_pandas(table)
        for key, source in key_sources.items():
            frame[key] = frame[key].astype(self._series(source).dtype)
        return frame


class ArrowFrame(FrameAdapter):
    """A Table or a RecordBatch."""

    def holds_labels(self, name: str) -> bool:
        return not types.is_numeric(self.given[name].type)

    def _arrays(self, names: Sequence[str], keys: Sequence[str]) -> list[pa.Array | pa.ChunkedArray]:
        return [self.given[name] for name in names]

    def like(self, table: pa.Table, key_sources: Mapping[str, str]) -> pa.Table | pa.RecordBatch:
        columns = dict(zip(table.column_names, table.columns, strict=True))
        columns |= {key: types.cast(columns[key], self.given[source].type) for key, source in key_sources.items()}
        if isinstance(self.given, pa.Table):
            return pa.table(columns)
        return pa.table(columns).combine_chunks().to_batches()[0]


class PolarsFrame(FrameAdapter):
    """A DataFrame or a LazyFrame. Polars is not a dependency: whoever has such a frame has imported it."""

    def __init__(self, given: Any, names: Sequence[object]) -> None:
        super().__init__(given, names)
        self.is_lazy = isinstance(given, sys.modules["polars"].LazyFrame)

    def holds_labels(self, name: str) -> bool:
        return not self.given.collect_schema()[name].is_numeric()

    def _arrays(self, names: Sequence[str], keys: Sequence[str]) -> list[pa.ChunkedArray]:
        polars, kinds = sys.modules["polars"], self.given.collect_schema()
        for name in names:
            if kinds[name] in (polars.Object, getattr(polars, "Int128", None), getattr(polars, "UInt128", None)):
                raise DataError(f"The column {name!r} has the type {kinds[name]}, which Arrow lacks. Cast it.")
        # By position, since Polars would take some names for patterns.
        chosen = self.given.lazy().select(polars.nth([self.names.index(name) for name in names]))
        return chosen.collect().to_arrow().columns

    def like(self, table: pa.Table, key_sources: Mapping[str, str]) -> Any:
        polars, kinds = sys.modules["polars"], self.given.collect_schema()
        frame = polars.DataFrame(table)
        frame = frame.with_columns(frame[key].cast(kinds[source]) for key, source in key_sources.items())
        return frame.lazy() if isinstance(self.given, polars.LazyFrame) else frame


def effects_in_pandas(effects: pa.Table) -> pd.DataFrame:
    """Returns `effects` in pandas. Its `chosen` is a nullable boolean, whether or not it has nulls."""
    frame = effects.to_pandas(types_mapper={pa.bool_(): pd.BooleanDtype()}.get)
    for key in takewhile(lambda name: name != "arm", frame.columns):
        if effects[key].type == pa.bool_() and not effects[key].null_count:
            frame[key] = frame[key].astype(bool)
    return frame


def holds_labels(series: pd.Series) -> bool:
    """Whether a pandas column holds categories, and not quantities."""
    numeric = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
    return pd.api.types.infer_dtype(series, skipna=True) not in numeric


def _polars_with_leaves(given: Any) -> Any:
    polars, kinds = sys.modules["polars"], given.collect_schema()

    def leaves(name: str, values: Any, kind: Any) -> Iterator[Any]:
        if kind == polars.Struct:
            for position, field in enumerate(kind.fields):
                yield from leaves(f"{name}.{field.name}", values.struct[position], field.dtype)
        elif name not in kinds:
            yield values.alias(name)

    found = [leaf for i, (name, kind) in enumerate(kinds.items()) for leaf in leaves(name, polars.nth(i), kind)]
    return given.with_columns(found) if found else given


def as_frame(given: Any) -> FrameAdapter | None:
    """Returns the adapter of a pandas, Polars or Arrow frame, or None for anything else."""
    if isinstance(given, pd.DataFrame):
        return PandasFrame(given, given.columns)
    if isinstance(given, pa.Table | pa.RecordBatch):
        given = schemas.with_leaves(given)
        return ArrowFrame(given, given.column_names)
    if (polars := sys.modules.get("polars")) and isinstance(given, polars.DataFrame | polars.LazyFrame):
        given = _polars_with_leaves(given)
        return PolarsFrame(given, given.collect_schema().names())
    return None
