"""The inputs that a command reads: the experiment's, any earlier period's, and the tables beside them."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

from aurora_spark.cli.flags import shared_flags
from aurora_spark.cli.flags.flag import Flag, of_section
from aurora_spark.engines.interface import Engine
from aurora_spark.errors import SettingsError
from aurora_spark.input.delimited.dialect import TextOptions
from aurora_spark.input.files.location import Location
from aurora_spark.run.opening import Inputs, Opener, Openers, open_inputs
from aurora_spark.settings import Settings

WAREHOUSE = [
    Flag(
        "--assignments",
        "PATH",
        "A row for each user and experiment, with the columns of --user, --arm, --by and --exposed-at. The input is "
        "then events that know no experiment.",
    ),
    Flag("--assignments-table", "NAME", "A catalog table, in place of --assignments."),
    Flag("--assignments-where", "SQL", "A filter on the assignments, such as one that picks some experiments."),
    Flag("--attributes", "PATH", "A row for each unit, whose columns can be covariates, segments or the label."),
    Flag("--attributes-table", "NAME", "A catalog table, in place of --attributes."),
    Flag(
        "--experiments",
        "PATH",
        "A row for each experiment, with the columns of --by, and end and optionally start. Events count from the "
        "start and before the end. An empty end means still running. A row that also names an arm ends that arm alone.",
    ),
    Flag("--experiments-table", "NAME", "A catalog table, in place of --experiments."),
    *of_section("time"),
]
BEFORE = [
    Flag(
        "--before-input", "PATH", "The same users' rows from before the experiment, to remove the noise they predict."
    ),
    Flag("--before-table", "NAME", "A catalog table, in place of --before-input."),
    Flag("--before-where", "SQL", "A row filter for the earlier period. Alone, it picks that period from the input."),
]


def other_period(args: Namespace, name: str, location: Location | Mapping[str, Location]) -> Location:
    """Where the flags that start with `name` point. Raises a SettingsError if that is the experiment's own rows."""
    path, table, where = (getattr(args, f"{name}_{part}") for part in ("input", "table", "where"))
    if isinstance(location, Mapping):
        remedy = "Take it from them with --before-days" if name == "before" else "Give one --input"
        raise SettingsError(f"With several tables of --events, there can be no other period's table. {remedy}.")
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


def _side_table(args: Namespace, name: str) -> Location | None:
    """Returns where a table beside the input is, if it is given. Its format is detected."""
    path, table = getattr(args, name), getattr(args, f"{name}_table")
    if path is None and table is None:
        return None
    shared_flags.exactly_one(args, name, f"{name}_table")
    return Location(path or None, table or None, text=TextOptions(encoding=args.encoding))


@dataclass(frozen=True)
class Locations:
    """Checked flags. A table that is not given is None."""

    settings: Settings
    events: Location | Mapping[str, Location]
    before: Location | None
    assignments: Location | None
    attributes: Location | None
    experiments: Location | None
    before_where: str | None
    assignments_where: str | None

    @classmethod
    def of(cls, args: Namespace, settings: Settings) -> Locations:
        """Raises a SettingsError for flags that are at odds."""
        events, has_before = (
            shared_flags.events_from(args),
            any(getattr(args, one.dest) is not None for one in BEFORE),
        )
        before = other_period(args, "before", events) if has_before else None
        assignments, attributes, experiments = (
            _side_table(args, name) for name in ("assignments", "attributes", "experiments")
        )
        if args.assignments_where is not None and assignments is None:
            raise SettingsError("--assignments-where filters a table of assignments. Give one with --assignments.")
        return cls(
            settings, events, before, assignments, attributes, experiments, args.before_where, args.assignments_where
        )

    def openers(self, engine: Engine) -> Openers:
        """Returns what opens each table on an engine."""
        before, assignments, attributes, experiments = (
            None if one is None else partial(engine.open, one)
            for one in (self.before, self.assignments, self.attributes, self.experiments)
        )
        given = self.events
        events: Opener | dict[str, Opener] = (
            {name: partial(engine.open, one) for name, one in given.items()}
            if isinstance(given, Mapping)
            else partial(engine.open, given)
        )
        return Openers(events, before, assignments, attributes, self.before_where, self.assignments_where, experiments)

    def open(self, engine: Engine) -> Inputs:
        """Returns the opened tables, of which no rows are read yet."""
        return open_inputs(self.openers(engine), self.settings)
