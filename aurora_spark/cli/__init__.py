"""The `aurora-spark` command."""

from __future__ import annotations

import atexit
import gc
import sys
from argparse import ArgumentParser
from collections.abc import Sequence
from importlib import import_module

# These need only the standard library, so that a missing library can be named.
from aurora_spark.cli.flags.flag import add_flags, as_help
from aurora_spark.cli.terminal import print_error
from aurora_spark.errors import VersionError
from aurora_spark.release import RELEASE
from aurora_spark.runtime.libraries import require_libraries

COMMANDS = ("estimate", "aa", "evaluate", "report", "runs", "simulate", "demo", "figures", "jars")


def _add_version(parser: ArgumentParser) -> None:
    parser.add_argument("--version", action="version", version=f"aurora-spark {RELEASE}")


def build_parser() -> ArgumentParser:
    """The parser of every subcommand."""
    parser = ArgumentParser(prog="aurora-spark", description="Denoised per-unit A/B test effects.")
    _add_version(parser)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name in COMMANDS:
        module = import_module(f"aurora_spark.cli.commands.{name}")
        about = module.__doc__ or ""
        # An abbreviation that works today would break when a later flag shares its prefix.
        command = commands.add_parser(name, help=as_help(about), description=about, allow_abbrev=False)
        _add_version(command)
        add_flags(command, module.FLAGS)
        command.set_defaults(command=module.run, parser=command, flags=module.FLAGS)
    return parser


def main(argv: Sequence[str] | None = None, *, spark_only: str | None = None) -> int:
    """Returns 0 for success, 2 for a failure that would recur, 128 plus its number for a signal, and otherwise 1.

    `spark_only` is the reason why the caller must run on Spark, if it must.
    """
    # The interpreter's last collection of garbage frees nothing that exiting would not, and is a tenth of a small run.
    atexit.register(gc.freeze)
    argv = sys.argv[1:] if argv is None else argv
    try:
        parser = build_parser()
    except (ImportError, AttributeError):
        try:
            require_libraries()
        except VersionError as error:
            print_error(str(error))
            return error.exit_status
        raise
    from aurora_spark.cli.running import run_command

    args = parser.parse_args(argv)
    args.spark_only = spark_only
    return run_command(args, argv)
