"""The `aurora-spark` command."""

from __future__ import annotations

import atexit
import gc
import logging
import os
import sys
import time
from argparse import ArgumentParser
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

from aurora_spark.commands.config_file import apply_config
from aurora_spark.commands.flag import add_flags, as_flag, as_help
from aurora_spark.errors import AuroraError, SettingsError
from aurora_spark.libraries import require_libraries
from aurora_spark.release import RELEASE
from aurora_spark.spark.configuration import under_spark_submit
from aurora_spark.wording import spell_out

COMMANDS = ("estimate", "aa", "evaluate", "report", "simulate", "demo", "figures", "jars")


def _add_version(parser: ArgumentParser) -> None:
    parser.add_argument("--version", action="version", version=f"aurora-spark {RELEASE}")


def build_parser() -> ArgumentParser:
    """The parser of every subcommand."""
    parser = ArgumentParser(prog="aurora-spark", description="Denoised per-unit A/B test effects.")
    _add_version(parser)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name in COMMANDS:
        module = import_module(f"aurora_spark.commands.{name}")
        about = module.__doc__ or ""
        # An abbreviation that works today would break when a later flag shares its prefix.
        command = commands.add_parser(name, help=as_help(about), description=about, allow_abbrev=False)
        _add_version(command)
        add_flags(command, module.FLAGS)
        command.set_defaults(command=module.run, parser=command, flags=module.FLAGS)
    return parser


@contextmanager
def _progress() -> Iterator[None]:
    started = time.time()

    class Elapsed(logging.Formatter):
        def format(self, record: logging.LogRecord) -> str:
            return f"[{record.created - started:6.1f}s] {record.getMessage()}"

    log, handler = logging.getLogger("aurora_spark"), logging.StreamHandler()
    handler.setFormatter(Elapsed())
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)


def _check_not_garbled(argv: Sequence[str]) -> None:
    """In the C locale, spark-submit turns each byte of a non-ASCII argument into a question mark."""
    suspects = [text for text in argv if "??" in text or "\ufffd" in text]
    if suspects and under_spark_submit():
        from aurora_spark.spark.session import file_name_encoding

        if "UTF" not in file_name_encoding().upper():
            raise SettingsError(
                f"spark-submit lost the non-ASCII text in {suspects[0]!a}, because the locale is not UTF-8. "
                "Set LC_ALL=C.UTF-8, or put the value in a --config file."
            )


def main(argv: Sequence[str] | None = None, *, spark_only: str | None = None) -> int:
    """Returns 0 for success, 2 for bad arguments or data, and 1 for anything else.

    `spark_only` is the reason why the caller must run on Spark, if it must.
    """
    # The interpreter's last collection of garbage frees nothing that exiting would not, and is a tenth of a small run.
    atexit.register(gc.freeze)
    argv = sys.argv[1:] if argv is None else argv
    args = build_parser().parse_args(argv)
    args.spark_only = spark_only
    # Lets --method and --target name a module in the working folder, as `python -m` would.
    if any(":" in str(getattr(args, name, "")) for name in ("method", "target")) or getattr(args, "config", None):
        sys.path.append(os.getcwd())
    try:
        with _progress():
            require_libraries()
            _check_not_garbled(argv)
            if spark_only:
                if args.engine == "local":
                    raise SettingsError(f"--engine local is not possible, since {spark_only}. Run `aurora-spark`.")
                args.engine = "spark"
            if getattr(args, "config", None) is not None:
                apply_config(args.flags, args)
            args.command(args)
    except AuroraError as error:
        if getattr(args, "verbose", False):
            logging.getLogger(__name__).exception("The failure in full:")
        print(f"aurora-spark: error: {spell_out(error.template, as_flag)}", file=sys.stderr)
        return error.exit_status
    return 0
