"""Puts into words the kind of unit that a column sets apart."""

from __future__ import annotations

from collections.abc import Sequence

from aurora_spark.core.bins import range_name
from aurora_spark.core.records import Finding
from aurora_spark.lifts.rollup.segments import Segmentation
from aurora_spark.methods.explaining.split import Split
from aurora_spark.text.answer import DIFFERING_SEGMENT
from aurora_spark.text.names import first_few
from aurora_spark.text.nouns import Noun
from aurora_spark.text.number_text import as_lift

# A longer list of categories ends with a count of the rest.
LISTED_VALUES = 5


def _listed(names: Sequence[str]) -> str:
    return first_few(names, LISTED_VALUES, "or")


def _ranges(edges: Sequence[float], bins: Sequence[int]) -> list[str]:
    """Returns the name of each run of neighbouring bins."""
    firsts, lasts = ([at for at in bins if at + step not in bins] for step in (-1, 1))
    bounds = [None, *edges, None]
    return [range_name(bounds[first], bounds[last + 1]) for first, last in zip(firsts, lasts, strict=True)]


def _name(column: Segmentation, chosen: Sequence[int]) -> tuple[str, str]:
    """Returns the subject of the units with these values, and the words for them."""
    known = [at for at in chosen if column.values[at] is not None]
    rest = [str(value) for at, value in enumerate(column.values) if at not in chosen and value is not None]
    name, or_none = column.column, f", or no {column.column}," * (len(known) < len(chosen))
    if not known or not rest:
        return (f"{'any' if known else 'no'} {name}",) * 2
    if column.is_binned:
        ranges = _ranges(column.edges or (), known)
        words = (f"{'' if one.startswith('under') else 'from ' if ' to ' in one else 'of '}{one}" for one in ranges)
        return f"{name}={' or '.join(ranges)}", f"{name} {' or '.join(words)}{or_none}"
    names = [str(column.values[at]) for at in known]
    if len(rest) < len(names) > 2:
        return f"{name}!={_listed(rest)}", f"{name} other than {_listed(rest)}"
    return f"{name}={_listed(names)}", f"{name}={_listed(names)}{or_none}"


def finding(column: Segmentation, split: Split, noun: Noun) -> Finding:
    """Returns the row of `diagnostics` that names the units which moved further, whose message goes into the lead."""
    subject, words = _name(column, split.values)
    lifts = f"typically {as_lift(split.lift)}, against {as_lift(split.rest)}"
    message = f"{noun.many.capitalize()} with {words} moved apart from the rest: {lifts}."
    return Finding(DIFFERING_SEGMENT, subject, split.lift, message=message)
