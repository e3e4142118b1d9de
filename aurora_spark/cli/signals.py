"""Turns Ctrl-C, and a scheduler's request to stop, into an exception, so that a command can say how far it got."""

from __future__ import annotations

import signal
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

STOPPING = (signal.SIGINT, signal.SIGTERM)
# A job has this long to stop in good order after SIGTERM. Schedulers kill it after 10 to 30 seconds.
GRACE_SECONDS = 4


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


@contextmanager
def ending_after_grace(end: Callable[[], None]) -> Iterator[None]:
    """Calls `end` on another thread if the block is still running GRACE_SECONDS after a SIGTERM.

    An exception cannot stop a long call into a library, or a pool's busy thread. The wake-up socket hears of a signal
    whatever the main thread is doing.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    (reader, writer), finished = socket.socketpair(), threading.Event()

    def watch() -> None:
        with reader:
            if bytes([signal.SIGTERM]) in iter(lambda: reader.recv(1), b"") and not finished.wait(GRACE_SECONDS):
                end()

    writer.setblocking(False)
    threading.Thread(target=watch, daemon=True).start()
    previous = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
    try:
        yield
    finally:
        finished.set()
        signal.set_wakeup_fd(previous)
        writer.close()
