"""The bodies of the UDFs on either side of the one shuffle: rows to chunks, and chunks to pieces."""

from __future__ import annotations

import pickle
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from aurora_spark.core.passes import merge, merge_into
from aurora_spark.engines.spark.parts import in_parts
from aurora_spark.engines.spark.udfs import batched
from aurora_spark.errors import DataError
from aurora_spark.fit.earlier import naming_the_period
from aurora_spark.packing import checksums, rows, streams
from aurora_spark.packing.attribute_join import JOIN_KEY, AttributeIndex
from aurora_spark.packing.chunks import FIRST, HASH_PARTITION, Cutter
from aurora_spark.packing.layout import Layout
from aurora_spark.packing.pieces import pack
from aurora_spark.packing.profile import Profile
from aurora_spark.packing.user_sample import UserSample

# Beside the chunks travel rows with no FIRST, which sort ahead of them. Each holds a `_Note`.
NOTE = "note"
# A partition's first row holds its checksums, and its last the profile. Between them lie the parts of pickled pieces.
PACKED = "part binary, ends boolean, checksums binary, profile binary"
_PACKED = pa.schema({"part": pa.binary(), "ends": pa.bool_(), "checksums": pa.binary(), "profile": pa.binary()})
# Chunks are merged this many at a time, which is about one chunk of narrow rows.
MERGED_CHUNKS = 4096
# A note holds the attributes of at most this many units, so that no row of the shuffle is much over a megabyte.
NOTED_UNITS = 4096


class _Note(NamedTuple):
    """What a hash partition must know before its first chunk: a checksum, a profile, or some units' attributes."""

    checksum: checksums.Checksum | None = None
    profile: Profile | None = None
    attributes: pa.Table | None = None


def _filled(schema: pa.Schema, **given: object) -> list[pa.RecordBatch]:
    """The other columns are null."""
    known = pa.table(given)
    columns = [known[one.name] if one.name in given else pa.nulls(len(known), one.type) for one in schema]
    return pa.table(columns, schema.names).cast(schema).to_batches(MERGED_CHUNKS)


def _shuffled_schema(cutter: Cutter) -> pa.Schema:
    return pa.schema(
        {HASH_PARTITION: pa.int32(), FIRST: pa.int64()} | dict.fromkeys([NOTE, *cutter.names], pa.binary())
    )


def _as_rows(notes: Sequence[tuple[int, _Note]], schema: pa.Schema) -> list[pa.RecordBatch]:
    """Returns the shuffle's rows for some notes, each of which comes after its hash partition."""
    payloads = [pickle.dumps(note, pickle.HIGHEST_PROTOCOL) for _, note in notes]
    return _filled(schema, **{HASH_PARTITION: [hash_partition for hash_partition, _ in notes], NOTE: payloads})


def _clean_runs(
    cutter: Cutter, layout: Layout, earlier: Layout | None, batches: Iterable[pa.RecordBatch], profile: Profile
) -> Iterator[pa.Table]:
    own, row_stats = (earlier, profile.earlier) if earlier else (layout, profile.row_stats)
    with naming_the_period() if earlier else nullcontext():
        clean = (rows.clean(chunk, own, row_stats) for chunk in streams.gather_batches(batches))
        for run in streams.summed(clean, own) if cutter.weighted else filter(len, clean):
            if streams.BEFORE in cutter.kinds.names:
                run = streams.in_period(run, earlier is not None)
            run = streams.as_experiment(run, cutter.kinds, layout) if earlier else run.select(cutter.kinds.names)
            yield run.cast(cutter.kinds)


def _notes(
    profile: Profile, found_checksums: checksums.Checksums, hash_partitions: Sequence[int]
) -> Iterator[tuple[int, _Note]]:
    """Yields each hash partition with its note.

    The profile goes to the first, but for its users, who are many and go to all.
    """
    for hash_partition, users in zip(hash_partitions, profile.row_stats.users.split(len(hash_partitions)), strict=True):
        own = profile if hash_partition == hash_partitions[0] else Profile.empty()
        own = own._replace(
            row_stats=own.row_stats._replace(users=users), earlier=own.earlier._replace(users=UserSample())
        )
        if hash_partition in found_checksums or users.groups:
            yield hash_partition, _Note(found_checksums.get(hash_partition), own)


def cut_partition(
    cutter: Cutter, layout: Layout, earlier: Layout | None, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    """Chunks of clean rows, then notes. Bad data is reported in the profile.

    `earlier` is the rows' own layout, if they are from before the experiment.
    """
    schema = _shuffled_schema(cutter)
    profile, found_checksums = Profile.empty(), dict.fromkeys(cutter.hash_partitions[:1])
    try:
        for run in map(cutter.sort, _clean_runs(cutter, layout, earlier, batches, profile)):
            found_checksums = merge(found_checksums, checksums.of_run(run, cutter.order, layout))
            chunks = cutter.cut(run)
            yield from _filled(schema, **dict(zip(chunks.column_names, chunks.columns, strict=True)))
    except DataError as error:
        profile.errors.append(error.template)
        for _ in batches:
            pass
    yield from _as_rows([*_notes(profile, found_checksums, cutter.hash_partitions)], schema)


def cut_attributes(cutter: Cutter, layout: Layout, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Yields notes that take the rows of a table of attributes to the hash partitions of their units."""
    assert cutter.join_key is not None
    by_key, schema = cutter._replace(order=JOIN_KEY, join_key=None), _shuffled_schema(cutter)
    for table in streams.gather_batches(batches):
        keyed = cutter.join_key.added_to(table).append_column(rows.WEIGHT, pa.repeat(1, len(table)))
        run = by_key.sort(keyed)
        found = checksums.of_run(run, JOIN_KEY, layout)
        notes = [(hash_partition, _Note(checksum)) for hash_partition, checksum in found.items()]
        values = run.rows.select([JOIN_KEY, *layout.attribute_aliases(joined=True)])
        for hash_partition, own in zip(found, np.split(np.arange(len(values)), run.starts[1:]), strict=True):
            # A slice would be pickled with all of its table's buffers.
            parts = (values.take(own[at : at + NOTED_UNITS]) for at in range(0, len(own), NOTED_UNITS))
            notes += [(hash_partition, _Note(attributes=part)) for part in parts]
        yield from _as_rows(notes, schema)


def pack_partition(cutter: Cutter, layout: Layout, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Yields rows in the schema PACKED, from notes and chunks that are sorted on FIRST. The profile has any fault."""
    profile = Profile.empty()
    found_checksums: dict[int, checksums.Checksum | None] = {}
    attributes: list[pa.Table] = []
    slices = (batch.slice(at, MERGED_CHUNKS) for batch in batches for at in range(0, len(batch), MERGED_CHUNKS))
    tables, first_chunks = streams.gather_batches(slices, MERGED_CHUNKS), []
    for table in tables:
        notes = table.slice(0, table[FIRST].null_count)
        for hash_partition, payload in zip(notes[HASH_PARTITION].to_pylist(), notes[NOTE], strict=True):
            note = pickle.loads(payload.as_buffer()) if payload.is_valid else _Note()
            merge_into(found_checksums, hash_partition, note.checksum)
            profile = merge(profile, note.profile)
            attributes += [] if note.attributes is None else [note.attributes]
        if len(notes) < len(table):
            first_chunks.append(table.slice(len(notes)))
            break
    profile.row_stats.users.reduce()
    index = None if cutter.join_key is None else AttributeIndex(cutter.join_key, attributes, layout)
    attributes.clear()
    yield from _filled(_PACKED, checksums=[pickle.dumps(found_checksums)])

    def pieces() -> Iterator[bytes]:
        try:
            for chunk, final in streams.whole_units(cutter.merge(chain(first_chunks, tables)), layout):
                for piece, part in pack(chunk, layout, index):
                    if final:
                        profile.add(piece.group, part, layout)
                        yield pickle.dumps(piece, pickle.HIGHEST_PROTOCOL)
        except DataError as error:
            profile.errors.append(error.template)
            for _ in tables:
                pass

    for held in batched(pieces(), len):
        yield from _filled(_PACKED, **in_parts(held))
    yield from _filled(_PACKED, profile=[pickle.dumps((profile, found_checksums))])
