"""What a fit asks of an engine: an opened input, and then passes over its packed pieces."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from aurora_spark.core.passes import Pass
from aurora_spark.core.records import Finding
from aurora_spark.fit.pairing import Exposures
from aurora_spark.fit.plan import Plan
from aurora_spark.fit.predictor import Predictor
from aurora_spark.input.files.listing import Listing
from aurora_spark.packing.layout import Layout
from aurora_spark.packing.profile import Profile
from aurora_spark.tables.schema import Keys


class ErrorSums(NamedTuple):
    """Over the units of one arm and metric: the squared errors of the estimate and of the aggregate, and products."""

    arm: str | None
    metric: str
    units: int
    own: float
    base: float
    own_own: float
    own_base: float
    base_base: float


def error_terms(own: Any, base: Any) -> list[Any]:
    """What `ErrorSums` sums, from two columns of either engine."""
    return [own, base, own * own, own * base, base * base]


class Packed(Protocol):
    """An input's pieces, wherever they are kept. Frames are the engine's own: Spark DataFrames, or Arrow tables."""

    layout: Layout
    profile: Profile

    def scan(self, plan: Plan, passes: dict[int, Pass]) -> dict[int, Any]:
        """Returns each batch's result of its pass."""

    def effects(self, plan: Plan, predictors: dict[int, Predictor], run: dict[str, str]) -> Any:
        """The `effects` table, with the values in `run` as its first columns."""

    def error_sums(self, effects: Any, truth: Any, column: str) -> list[ErrorSums]:
        """`truth` has the key columns, arm, metric and `column`."""

    def release(self) -> None:
        """Free the pieces."""


@dataclass(frozen=True)
class Source:
    """An input whose columns are known and whose `rows`, in the engine's own form, are still to be read.

    `pack` reads them, together with those of the earlier period if it is given one. `record` and `notes` go into the
    tables. Each input of plain files has one of the `listings`, since nothing pins those to one version. Sums that the
    warehouse stage made come with their `exposures`.
    """

    keys: Keys
    layout: Layout
    rows: Any
    pack: Callable[[Source | None], Packed]
    record: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[Finding, ...] = ()
    listings: tuple[Listing, ...] = ()
    exposures: Exposures | None = None
