"""Looks for damage that merges or splits units and groups. Keys are never changed, so each kind gets a warning."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from aurora_spark.core.block import Array
from aurora_spark.core.records import Finding
from aurora_spark.input.placeholders import NULL_KEY_TEXTS

EMPTY, NULL, ROUNDED, UNTIDY = "empty_key", "null_key", "rounded_key", "untidy_key"
# How a spreadsheet saves a number of twelve digits or more.
_SCIENTIFIC = r"^\d([.,]\d+)?[eE]\+(1[1-9]|[2-9]\d)$"
# What `tidy` may change: unusual spaces, invisible characters, combining accents, and ".0" on a whole number.
_MAY_BE_UNTIDY = r"^ | $|  |[\p{Cc}\p{Cf}\p{Zl}\p{Zp}\x{300}-\x{36f}]|[^ \P{Zs}]|^-?\d+\.0+$"
# Damage to a few keys is the hard case to notice, so this many of each kind are enough.
MOST_EXAMPLES = 1000

Key = tuple[str, ...]


@dataclass(frozen=True)
class Examples:
    """The first keys in sorted order, which are the same however the rows were split."""

    keys: tuple[Key, ...]

    @classmethod
    def of(cls, keys: Iterable[Key]) -> Examples:
        return cls(tuple(sorted(set(keys))[:MOST_EXAMPLES]))

    def __add__(self, other: Examples) -> Examples:
        return Examples.of(self.keys + other.keys)


# By kind of damage, and by column. Untidy keys are whole unit keys, under no column.
Suspects = dict[tuple[str, str], Examples]


def is_text(kind: pa.DataType) -> bool:
    """Whether an Arrow type holds text."""
    return pa.types.is_string(kind) or pa.types.is_large_string(kind)


def unit_ids(keys: Sequence[pa.Array]) -> Array:
    """Hashes of the keys as text, so that a CSV file and a typed table draw the same samples."""
    ids = np.zeros(len(keys[0]), dtype=np.uint64)
    for values in keys:
        text = values if pa.types.is_binary(values.type) else values.cast(pa.large_string())
        ids = ids * np.uint64(1_000_003) + pd.util.hash_array(text.to_numpy(False), categorize=False)
    return ids


def label_hashes(labels: pa.Array) -> Array:
    """Returns the `unit_ids` of one column, hashing each distinct value only once."""
    encoded = labels.dictionary_encode(null_encoding="encode")
    return unit_ids([encoded.dictionary])[encoded.indices.to_numpy()]


def mixed(values: Array) -> Array:
    """Returns a hash of 64-bit integers, in which every bit depends on all of theirs. It is SplitMix64's."""
    out = values.astype(np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        out ^= out >> np.uint64(shift)
        out *= np.uint64(factor)
    return out ^ (out >> np.uint64(31))


def row_hashes(columns: Sequence[pa.Array], n_rows: int) -> Array:
    """Returns a 64-bit hash of each row's values. It is quicker than `unit_ids`, but an integer is not its text."""
    hashes = np.zeros(n_rows, np.uint64)
    for values in columns:
        is_whole = pa.types.is_integer(values.type) and not values.null_count
        hashes = mixed(hashes + (values.to_numpy().astype(np.uint64) if is_whole else label_hashes(values)))
    return hashes


def tidy(text: str) -> str:
    """The form in which keys that a person would take for the same are equal. Case counts, as it does in many ids."""
    visible = "".join(c for c in unicodedata.normalize("NFC", text) if unicodedata.category(c) != "Cf")
    return re.sub(r"^(-?\d+)\.0+$", r"\1", " ".join(visible.split()))


def _examples(columns: Sequence[pa.Array], which: pa.Array) -> Examples:
    chosen = pa.table(
        [values.filter(which).cast(pa.large_string()) for values in columns], [*map(str, range(len(columns)))]
    )
    distinct = chosen.group_by(chosen.column_names, use_threads=False).aggregate([])
    first = distinct.sort_by([(name, "ascending") for name in chosen.column_names])[:MOST_EXAMPLES]
    return Examples.of(zip(*(values.to_pylist() for values in first.columns), strict=True))


def _damaged(values: pa.Array) -> dict[str, pa.Array]:
    if is_text(values.type):
        empty = pc.equal(pc.utf8_trim_whitespace(values), "")
        null = pc.is_in(values, pa.array(NULL_KEY_TEXTS, values.type))
        return {EMPTY: empty, NULL: null, ROUNDED: pc.match_substring_regex(values, _SCIENTIFIC)}
    if pa.types.is_floating(values.type):
        exact = 2.0 ** (np.finfo(values.type.to_pandas_dtype()).nmant + 1)
        return {ROUNDED: pc.greater_equal(pc.abs(values.cast(pa.float64())), exact)}
    return {}


def suspects(keys: Sequence[pa.Array], sources: Sequence[str], n_by: int) -> Suspects:
    """Returns examples of the keys that look damaged or untidy, by the kind of fault and the column.

    `keys` has a row for each unit, and its first `n_by` columns are those of the group.
    """
    found = {
        (kind, source): _examples([values], which)
        for values, source in zip(keys, sources, strict=True)
        for kind, which in _damaged(values).items()
        if which.true_count
    }
    unit = keys[n_by:]
    if not any(pa.types.is_binary(values.type) for values in unit):
        for values in (values for values in unit if is_text(values.type)):
            if (which := pc.match_substring_regex(values, _MAY_BE_UNTIDY)).true_count:
                found[UNTIDY, ""] = found.get((UNTIDY, ""), Examples(())) + _examples(unit, which)
    return found


def merged_keys(found: Suspects) -> Iterator[Finding]:
    """Warnings of keys that may stand for several units or groups."""
    for (kind, source), examples in sorted(found.items()):
        if kind == EMPTY:
            message = (
                f"The column {source!r} is empty in some rows, which are all taken for one. Fill in or remove them."
            )
            yield Finding("input", kind, warning=True, message=message)
        elif kind == NULL:
            message = (
                f"The column {source!r} holds {examples.keys[0][0]!r}, which looks like a null, and all such rows are "
                "taken for one. Fill in or remove them."
            )
            yield Finding("input", kind, warning=True, message=message)
        elif kind == ROUNDED:
            message = (
                f"The column {source!r} has ids such as {examples.keys[0][0]!r}, which a spreadsheet or a float has "
                "rounded to scientific notation. Different ids may have merged. Export them again as text."
            )
            yield Finding("input", kind, warning=True, message=message)


def tidy_twins(found: Suspects) -> dict[int, Key]:
    """The tidy forms of the untidy keys, by the id that a unit would have under each."""
    untidy = found.get((UNTIDY, ""), Examples(())).keys
    twins = sorted({twin for key in untidy if (twin := tuple(map(tidy, key))) != key})
    return (
        dict(zip(unit_ids([pa.array(part) for part in zip(*twins, strict=True)]).tolist(), twins, strict=True))
        if twins
        else {}
    )


def split_keys(kind: str, keys: Iterable[tuple[Any, ...]]) -> Iterator[Finding]:
    """A warning if some of these keys of one `kind`, unit or group, differ only by what `tidy` removes.

    Groups have names rather than ids, so for them the letter case does not count either.
    """
    alike_form = tidy if kind == "unit" else lambda text: tidy(text).casefold()
    alike: dict[tuple[Any, ...], set[tuple[Any, ...]]] = {}
    for key in keys:
        alike.setdefault(tuple(alike_form(part) if isinstance(part, str) else part for part in key), set()).add(key)
    if split := sorted(sorted(spellings) for spellings in alike.values() if len(spellings) > 1):
        # In ASCII, since two ways to write one accent look the same.
        shown = " and ".join(ascii(key[0] if len(key) == 1 else key) for key in split[0][:2])
        message = (
            f"The keys {shown} differ only by spaces, invisible characters or the way they are written, and are taken "
            f"for different {kind}s. {len(split):,} found in all. Make them the same, if they are one {kind}."
        )
        yield Finding("input", f"split_{kind}s", float(len(split)), warning=True, message=message)
