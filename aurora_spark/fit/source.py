"""An input that is ready to be packed, whether its rows come straight from a table or from the warehouse stage."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from aurora_spark.core.records import Finding
from aurora_spark.engines.interface import Relation
from aurora_spark.fit.pairing import Exposures
from aurora_spark.packing.attribute_join import JoinKey
from aurora_spark.packing.layout import Layout


class KeyedAttributes(NamedTuple):
    """The `n_units` rows of a table of attributes, which packing joins to the units by this `key`."""

    relation: Relation
    key: JoinKey
    n_units: int


@dataclass(frozen=True)
class Source:
    """Rows that are still to be read, and the roles of their columns.

    `record` and `notes` go into the tables. Sums that the warehouse stage made come with their `exposures`.
    """

    relation: Relation
    layout: Layout
    record: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[Finding, ...] = ()
    exposures: Exposures | None = None
    attributes: KeyedAttributes | None = None
