"""Runs a parsed command, and ends it with a message, an exit status and a `--summary-json` that agree.

A command adds to `args.summary` as it goes, so that the summary of a failure says how far it got.
"""

from __future__ import annotations

import os
import signal
import sys
import time
import traceback
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress

from aurora_spark.cli import failures, overwriting
from aurora_spark.cli.flags.config_file import apply_config
from aurora_spark.cli.signals import ending_after_grace, interruptible
from aurora_spark.cli.terminal import print_error, showing_progress
from aurora_spark.engines import side_files
from aurora_spark.engines.spark.configuration import under_spark_submit
from aurora_spark.errors import AuroraError, SettingsError
from aurora_spark.release import RELEASE
from aurora_spark.runtime.libraries import require_libraries
from aurora_spark.wording import without_secrets


def _check_not_garbled(argv: Sequence[str]) -> None:
    """In the C locale, spark-submit turns each byte of a non-ASCII argument into a question mark."""
    suspects = [text for text in argv if "??" in text or "\ufffd" in text]
    if suspects and under_spark_submit():
        from aurora_spark.engines.spark.session import file_name_encoding

        if "UTF" not in file_name_encoding().upper():
            raise SettingsError(
                f"spark-submit lost the non-ASCII text in {suspects[0]!a}, because the locale is not UTF-8. "
                "Set LC_ALL=C.UTF-8, or put the value in a --config file."
            )


def _complete_flags(args: Namespace) -> None:
    """Checks the flags, and adds the engine that the caller demands and the settings of the config file."""
    if repeated := getattr(args, "repeated_flag", None):
        raise SettingsError(f"{repeated} is given twice, and takes one value. Give it once.")
    # Lets --method and --target name a module in the working folder, as `python -m` would.
    if any(":" in str(getattr(args, name, "")) for name in ("method", "target")) or getattr(args, "config", None):
        sys.path.append(os.getcwd())
    if args.spark_only:
        if args.engine == "local":
            raise SettingsError(f"--engine local is not possible, since {args.spark_only}. Run `aurora-spark`.")
        args.engine = "spark"
    if getattr(args, "config", None) is not None:
        apply_config(args.flags, args)


class _SummaryFile:
    """The file of `--summary-json`. It has a `path` only once it is known that writing there harms nothing."""

    path: str | None = None

    def claim(self, args: Namespace) -> None:
        """Checks the path, and removes an earlier summary, which a killed job would otherwise leave as its own."""
        if (path := getattr(args, "summary_json", None)) is not None:
            overwriting.require_harmless("--summary-json", path, args)
            side_files.check_writable("--summary-json", path)
            side_files.remove(path)
            self.path = path

    def claim_without_config(self, args: Namespace) -> None:
        """Claims only a new file or an earlier summary, since the inputs that the config names are not known."""
        if (path := getattr(args, "summary_json", None)) is not None and not overwriting.holds_other_data(path):
            self.claim(args)


def _run(args: Namespace, argv: Sequence[str], file: _SummaryFile) -> None:
    _check_not_garbled(argv)
    try:
        _complete_flags(args)
    except AuroraError:
        with suppress(AuroraError, OSError):
            file.claim_without_config(args)
        raise
    file.claim(args)
    require_libraries()
    args.command(args)


def _record_failure(args: Namespace, failure: failures.Failure) -> None:
    if args.summary["published"]:
        # The status for bad arguments promises that nothing was written.
        status = failures.MAY_PASS if failure.exit_status == failures.WOULD_RECUR else failure.exit_status
        failure = failure._replace(message=f"The run was published. {failure.message}", exit_status=status)
    if getattr(args, "verbose", False) or not failure.expected:
        print(without_secrets(traceback.format_exc()), end="", file=sys.stderr)
    print_error(failure.message)
    args.summary |= {"status": "failed", "exit_status": failure.exit_status, "error": without_secrets(failure.message)}


def run_command(args: Namespace, argv: Sequence[str]) -> int:
    """Runs the command that `argv` was parsed into, and returns its exit status."""
    args.summary = {"status": "succeeded", "exit_status": 0, "published": False, "release": RELEASE}
    started, file, received = time.monotonic(), _SummaryFile(), list[signal.Signals]()

    def finish() -> int:
        try:
            side_files.write_json(file.path, args.summary | {"seconds": round(time.monotonic() - started, 1)})
        except Exception as error:
            print_error(f"The summary could not be written. {failures.explain(error).message}")
            return args.summary["exit_status"] or failures.MAY_PASS
        return args.summary["exit_status"]

    def abandon() -> None:
        # Publishing is safe against a kill at any moment, so nothing needs undoing.
        _record_failure(args, failures.explain(KeyboardInterrupt(), [signal.SIGTERM]))
        os._exit(finish())

    try:
        with showing_progress(), interruptible(received), ending_after_grace(abandon):
            _run(args, argv, file)
    except BaseException as error:  # A panic in the Delta package is no `Exception`, and nor is Ctrl-C.
        _record_failure(args, failures.explain(error, received))
    return finish()
