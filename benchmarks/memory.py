"""Peak resident memory of a process and its descendants."""

from __future__ import annotations

import threading
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil


def _with_descendants(process: psutil.Process) -> list[psutil.Process]:
    try:
        return [process, *process.children(recursive=True)]
    except psutil.NoSuchProcess:
        return []


@contextmanager
def peaks(driver: int | None = None) -> Iterator[dict[str, float]]:
    """The largest size in MB seen for the JVM, any one Python worker, and the driver: by default this process."""
    found: dict[str, float] = defaultdict(float)
    stop, own = threading.Event(), psutil.Process(driver)

    def watch() -> None:
        while not stop.wait(0.2):
            for process in _with_descendants(own):
                with suppress(psutil.Error):
                    kind = "driver" if process is own else "worker" if "python" in process.name() else "jvm"
                    found[kind] = max(found[kind], process.memory_info().rss / 2**20)

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield found
    finally:
        stop.set()
        thread.join()
