"""`--engine`: runs a command's work locally or on Spark, and says why.

`auto` starts on the local engine. That engine raises a NeedsSparkError for whatever is beyond it, always before it
publishes, and the work then starts again on Spark. So each reason is stated once, where it is found.
"""

from __future__ import annotations

import gc
import logging
from argparse import Namespace
from collections.abc import Callable
from typing import NamedTuple

from aurora_spark.cli.flags.flag import Flag
from aurora_spark.cli.signals import restoring_handlers
from aurora_spark.engines.interface import Engine
from aurora_spark.engines.local.engine import LocalEngine
from aurora_spark.engines.local.limits import GB, LARGEST_AUTO_INPUT, Limits, free_memory
from aurora_spark.engines.spark.configuration import configured_cluster
from aurora_spark.errors import NeedsSparkError, SettingsError
from aurora_spark.text.method_notes import engine_line
from aurora_spark.wording import printable

log = logging.getLogger("aurora_spark")

SMALL = f"the data are on this machine and under {LARGEST_AUTO_INPUT / GB:g} GB"
FLAGS = [
    Flag(
        "--engine",
        None,
        f"Where to run. The default, auto, needs no Java if {SMALL}, unless something needs Spark.",
        choices=("auto", "spark", "local"),
    ),
    Flag("--delta-jars", "DIR", "For Spark: a folder of Delta's jars, in place of downloading them."),
    Flag("--verbose", None, "Show any notes on the data and the method, Spark's log, and tracebacks."),
]
ASKED = "--engine asks for it"


class Choice(NamedTuple):
    """An engine, and why it runs the command."""

    engine: Engine
    reason: str

    def summary(self) -> dict[str, str]:
        """For the JSON summary."""
        return {"engine": self.engine.name, "engine_reason": self.reason}

    def __str__(self) -> str:
        return printable(f"Engine: {engine_line(self.summary())}")


def _spark(args: Namespace) -> Engine:
    from aurora_spark.engines.spark.engine import SparkEngine
    from aurora_spark.engines.spark.session import start_session
    from aurora_spark.engines.spark.versions import silence_handled_errors

    silence_handled_errors()
    catalog = any(value for name, value in vars(args).items() if name.endswith(("_table", "_schema")))
    # The handler that pyspark sets for Ctrl-C calls the JVM in the middle of another call, and fails.
    with restoring_handlers():
        return SparkEngine(start_session(args.delta_jars, catalog=catalog, verbose=bool(args.verbose)))


def _locally(args: Namespace, choice: Choice, work: Callable[[Choice], None]) -> str | None:
    """Does the work, or else returns why it needs Spark. A run that was published is not started again."""
    args.summary |= choice.summary()
    try:
        work(choice)
    except NeedsSparkError as error:
        return error.reason
    except MemoryError:
        if args.summary["published"]:
            raise
        return "this process ran out of memory"
    return None


def run_on_engine(args: Namespace, work: Callable[[Choice], None]) -> None:
    """Call `work` with the engine that the flags ask for. Under `auto` it may be called twice."""
    if args.engine == "local":
        if reason := _locally(args, Choice(LocalEngine(Limits(free_memory())), ASKED), work):
            raise SettingsError(f"The local engine cannot do this, since {reason}. Use --engine spark.")
        return
    if args.engine == "spark":
        reason = args.spark_only or ASKED
    else:
        local = Choice(LocalEngine(Limits(free_memory(), LARGEST_AUTO_INPUT)), SMALL)
        if not (reason := configured_cluster() or _locally(args, local, work)):
            return
        log.info("Using Spark, since %s", reason)
        gc.collect()
    args.summary |= {"engine": "spark", "engine_reason": reason}
    work(Choice(_spark(args), reason))
