"""Copy Delta's jars to a folder, for machines with no network."""

from __future__ import annotations

import shutil
from argparse import Namespace
from pathlib import Path

from aurora_spark.cli.flags.flag import Flag
from aurora_spark.errors import OutputError

FLAGS = {"output": [Flag("folder", "DIR", "The folder to pass as --delta-jars.", Path)]}


def run(args: Namespace) -> None:
    from aurora_spark.engines.spark.session import delta_jar_paths

    try:
        args.folder.mkdir(parents=True, exist_ok=True)
        for jar in delta_jar_paths():
            if jar.parent != args.folder.resolve():
                shutil.copy(jar, args.folder)
            print(args.folder / jar.name)
    except OSError as error:
        raise OutputError(f"The jars cannot be written to {args.folder}: {error}") from None
