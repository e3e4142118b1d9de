"""A whole run, as the command line and the library both make it: open, pack, fit, publish."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any, NamedTuple

from aurora_spark.input.files.listing import require_unchanged
from aurora_spark.methods.registry import Estimator
from aurora_spark.run.fitting import fit
from aurora_spark.run.opening import Openers, open_inputs
from aurora_spark.run.packing import PackedInput, pack
from aurora_spark.settings import Settings
from aurora_spark.tables.destination import Destination
from aurora_spark.tables.publish import publish
from aurora_spark.tables.run import Run
from aurora_spark.warehouse.cells.store import CellStore
from aurora_spark.wording import Spelling, as_keyword

log = logging.getLogger("aurora_spark")


class Output(NamedTuple):
    """Where a run is published, if its caller `approves` of it. `record` is told how far the run has got."""

    destination: Destination
    cells: Mapping[str, CellStore]  # by the names of the tables of events
    approves: Callable[[Run], bool]
    record: Callable[[Mapping[str, Any]], None]


def estimate(
    openers: Openers,
    settings: Settings,
    estimator: Estimator,
    output: Output | None = None,
    spelling: Spelling = as_keyword,
) -> tuple[Run, PackedInput]:
    """Makes a run, and returns it with the packed input that its `effects` rests on, which the caller must release."""
    inputs, cells = open_inputs(openers, settings), {} if output is None else output.cells
    if output is not None:
        output.record(inputs.record)
        output.destination.check(inputs.keys, settings.run_id)
        log.info("Reading %s", ", ".join(events.table.record["input"] for events in inputs.events.tables.values()))

    with ExitStack() as stack:
        for store in cells.values():
            stack.enter_context(store)
        packed_input = pack(inputs, spelling, cells)
        try:
            run = fit(packed_input, estimator)
            require_unchanged(inputs.listings)
            if output is not None and output.approves(run):
                for store in cells.values():
                    store.save()
                publish(run, output.destination, output.record)
        except BaseException:
            packed_input.release()
            raise
    return run, packed_input
