"""Runs `estimate`, and kills it and any JVM as soon as N commits have landed. Usage: N FLAGS..."""

import os
import signal
import sys
import threading

from aurora_spark.cli import main
from aurora_spark.tables import commits

retrying, one_at_a_time, landed = commits.retrying, threading.RLock(), []


def counting(what, *arguments):
    with one_at_a_time:
        retrying(what, *arguments)
        landed.append(what)
        if len(landed) == int(sys.argv[1]):
            # The test starts this program as the leader of a group of its own.
            os.killpg(os.getpid(), signal.SIGKILL)


commits.retrying = counting
sys.exit(main(["estimate", *sys.argv[2:]]))
