"""Opens the frames that a caller passes to the library."""

from __future__ import annotations

from functools import partial
from typing import Any

from aurora_spark.engines.choice import engine_for
from aurora_spark.errors import SettingsError
from aurora_spark.run.opening import Openers, open_inputs
from aurora_spark.run.packing import PackedInput, pack
from aurora_spark.settings import Settings


def frame_openers(frame: Any, **others: Any) -> Openers:
    """Returns the openers of a frame and of any `others`, which have the names of the fields of `Openers`."""
    engine = engine_for(frame)
    openers: dict[str, Any] = {}
    for name, other in others.items():
        if other is not None:
            if engine_for(other).name != engine.name:
                raise SettingsError(f"df and {name} must both be Spark DataFrames, or neither.")
            openers[name] = partial(engine.open_frame, other)
    return Openers(partial(engine.open_frame, frame), **openers)


def pack_frames(frame: Any, settings: Settings, **others: Any) -> PackedInput:
    """Checks and packs a frame and any `others`, for a caller that fits them more than once."""
    return pack(open_inputs(frame_openers(frame, **others), settings))
