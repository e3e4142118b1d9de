"""Checks for Java before Spark fails obscurely. Imports nothing else, so `make` can run it first."""

import os
import re
import subprocess
import sys

# It suits every supported Spark.
USUAL = 17


def installed() -> int | None:
    """Returns the major version of the Java that Spark would start, or None if there is none."""
    home = os.environ.get("JAVA_HOME")
    try:
        command = [os.path.join(home, "bin", "java") if home else "java", "-version"]
        printed = subprocess.run(command, capture_output=True, text=True, check=False).stderr
    except OSError:
        return None
    # Java 8 calls itself 1.8.
    version = re.search(r'version "(?:1\.)?(\d+)', printed)
    return None if version is None else int(version[1])


def advice(found: int | None, oldest: int = USUAL, newest: int | None = None) -> str | None:
    """Returns what to do if the Java that was `found` is not in this range, and otherwise None."""
    if found is not None and oldest <= found <= (newest or found):
        return None
    return (
        f"Spark needs Java {oldest} {f'to {newest}' if newest else 'or later'}{f', and has {found}' if found else ''}: "
        f"run `apt install openjdk-{USUAL}-jre-headless` or `brew install openjdk@{USUAL}`, or point JAVA_HOME at one."
    )


if __name__ == "__main__":
    sys.exit(advice(installed()))
