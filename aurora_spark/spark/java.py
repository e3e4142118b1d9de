"""Checks for Java before Spark fails obscurely. Imports nothing else, so `make` can run it first."""

import os
import re
import subprocess
import sys

ADVICE = (
    "Spark needs Java 17 or later: run `apt install openjdk-17-jre-headless` or `brew install openjdk@17`, "
    "or point JAVA_HOME at one."
)


def java_is_usable() -> bool:
    home = os.environ.get("JAVA_HOME")
    try:
        command = [os.path.join(home, "bin", "java") if home else "java", "-version"]
        printed = subprocess.run(command, capture_output=True, text=True, check=False).stderr
    except OSError:
        return False
    version = re.search(r'version "(\d+)', printed)
    return version is not None and int(version[1]) >= 17


if __name__ == "__main__" and not java_is_usable():
    sys.exit(ADVICE)
