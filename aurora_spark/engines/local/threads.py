"""Shares work among the machine's cores. NumPy and Arrow release the interpreter lock, so threads are enough."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from threading import Lock
from typing import TypeVar

from threadpoolctl import threadpool_limits

T = TypeVar("T")
R = TypeVar("R")

# Between array operations the threads take turns, so more would add memory and little speed.
MAX_THREADS = 4
# With fewer replicates, array operations are so short that handing the interpreter lock over costs more than it gains.
SMALLEST_SHARED = 40_000


def n_cores() -> int:
    """Returns the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _SharedCores:
    """Gives BLAS only its share of the cores, since its idle threads spin and would slow ours by a third.

    The limit holds for the whole process, so it lasts until the last of any overlapping fits is done.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._restore = Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._restore.enter_context(threadpool_limits(max(n_cores() // MAX_THREADS, 1), "blas"))
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._restore.close()


shared_cores = _SharedCores()


def in_threads(
    function: Callable[[T], R], items: Iterable[T], size: Callable[[T], int] = lambda item: SMALLEST_SHARED
) -> Iterator[R]:
    """`map`, in order, so that sums do not depend on timing. It takes few items ahead, to bound the memory.

    `size` gives the replicates that an item covers. Small items stay in the caller's thread.
    """
    waiting: deque[Future[R]] = deque()
    threads = min(n_cores(), MAX_THREADS)
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            if size(item) >= SMALLEST_SHARED:
                waiting.append(pool.submit(function, item))
            else:
                waiting.append(Future())
                waiting[-1].set_result(function(item))
            if len(waiting) > threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
