"""Turns Ctrl-C, and a scheduler's request to stop, into an exception, so that a command can say how far it got."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

STOPPING = (signal.SIGINT, signal.SIGTERM)


@contextmanager
def restoring_handlers() -> Iterator[None]:
    """Undoes any change to the handlers of the STOPPING signals. Only the main thread can make one."""
    handlers = {number: signal.getsignal(number) for number in STOPPING}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            if handler is not None and signal.getsignal(number) is not handler:
                signal.signal(number, handler)


@contextmanager
def interruptible(received: list[signal.Signals]) -> Iterator[None]:
    """Raises a KeyboardInterrupt for each STOPPING signal, and lists it, since a library may raise another in turn."""

    def stop(number: int, frame: object) -> None:
        received.append(signal.Signals(number))
        raise KeyboardInterrupt

    with restoring_handlers():
        for number in STOPPING if threading.current_thread() is threading.main_thread() else ():
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                signal.signal(number, stop)
        yield
