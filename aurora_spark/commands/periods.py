"""The inputs that a command reads: the experiment's, and with `--before-*` that of the period before it."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import dataclass, replace
from functools import partial

from aurora_spark.commands import shared_flags
from aurora_spark.commands.flag import Flag, as_flag
from aurora_spark.engines.base import Engine
from aurora_spark.errors import SettingsError
from aurora_spark.pipeline.analysis import Analysis
from aurora_spark.pipeline.earlier import open_earlier
from aurora_spark.pipeline.packed import Source
from aurora_spark.read.location import Location
from aurora_spark.settings import Settings

FLAGS = [
    Flag(
        "--before-input", "PATH", "The same users' rows from before the experiment, to remove the noise they predict."
    ),
    Flag("--before-table", "NAME", "A catalog table, in place of --before-input."),
    Flag("--before-where", "SQL", "A row filter for the earlier period. Alone, it picks that period from the input."),
]


def other_period(args: Namespace, name: str, location: Location) -> Location:
    """Where the flags that start with `name` point. Raises a SettingsError if that is the experiment's own rows."""
    path, table, where = (getattr(args, f"{name}_{part}") for part in ("input", "table", "where"))
    other = location
    if path or table:
        shared_flags.exactly_one(args, f"{name}_input", f"{name}_table")
        other = Location(path or None, table or None, text=location.text)
    same_data = replace(other, format=None, version=None) == replace(location, format=None, version=None)
    if same_data and not (args.where and where and args.where != where):
        raise SettingsError(
            f"The {'truth' if name == 'truth' else 'earlier period'} must come from other rows. "
            f"Give --{name}-input, or split one input with --where and --{name}-where."
        )
    return other


@dataclass(frozen=True)
class Periods:
    """Checked flags. `before` is None without an earlier period."""

    settings: Settings
    location: Location
    before: Location | None
    before_where: str | None

    @classmethod
    def of(cls, args: Namespace, settings: Settings) -> Periods:
        location, wanted = shared_flags.location_from(args), any(getattr(args, one.dest) is not None for one in FLAGS)
        return cls(settings, location, other_period(args, "before", location) if wanted else None, args.before_where)

    def analyse(self, engine: Engine, source: Source | None = None) -> Analysis:
        """Check and pack them. `source` is the experiment's input, if it is open already."""
        source, before = source or engine.open(self.location, self.settings), None
        if self.before is not None:
            before = open_earlier(partial(engine.open, self.before), source, self.settings, self.before_where)
        return Analysis(source, self.settings, as_flag, before)
