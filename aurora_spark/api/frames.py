"""Opens the frames that a caller passes to the library."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

from aurora_spark.engines.choice import engine_for
from aurora_spark.errors import SettingsError
from aurora_spark.run.opening import Opener, Openers, open_inputs
from aurora_spark.run.packing import PackedInput, pack
from aurora_spark.settings import Settings


def first_frame(events: Any) -> Any:
    """Returns a frame, or the first of several tables of events."""
    if not isinstance(events, Mapping):
        return events
    if not events or not all(hasattr(type(frame), "columns") for frame in events.values()):
        raise SettingsError("df must be a Spark, pandas, Polars or Arrow frame, or a dict of such frames of events.")
    return next(iter(events.values()))


def frame_openers(events: Any, **others: Any) -> Openers:
    """Returns the openers of the events, and of any `others`, which have the names of the fields of `Openers`."""
    engine = engine_for(first_frame(events))

    def opener(name: str, frame: Any) -> Opener:
        if engine_for(frame).name != engine.name:
            raise SettingsError(f"df and {name} must both be Spark DataFrames, or neither.")
        return partial(engine.open_frame, frame)

    openers: dict[str, Any] = {name: opener(name, other) for name, other in others.items() if other is not None}
    if isinstance(events, Mapping):
        return Openers({name: opener(f"its table {name!r}", frame) for name, frame in events.items()}, **openers)
    return Openers(opener("df", events), **openers)


def pack_frames(frame: Any, settings: Settings, **others: Any) -> PackedInput:
    """Checks and packs a frame and any `others`, for a caller that fits them more than once."""
    return pack(open_inputs(frame_openers(frame, **others), settings))
