"""Ctrl-C and its like: delaying them in delicate code, and making sure that they end a command."""

import contextlib
import os
import select
import signal
import threading
import time
from collections.abc import Iterator

# The command treats all of these as Ctrl-C. Windows has no SIGHUP.
STOP_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]
_GRACE_SECONDS = 4


def end_on_signals() -> None:
    """Makes each of `STOP_SIGNALS` act as Ctrl-C, and kills the process if that fails to end it.

    Python runs a handler only between its own steps, so a C library that loops for ever would
    ignore every signal. It may hold the GIL too, so the watcher is a process and not a thread.
    Call this before any thread starts.
    """
    for number in STOP_SIGNALS:
        if signal.getsignal(number) is signal.SIG_DFL:
            signal.signal(number, signal.default_int_handler)
    if not hasattr(os, "fork"):
        return
    parent, (reading, writing) = os.getpid(), os.pipe()
    with contextlib.suppress(OSError), signals_held():  # A system at its limit refuses to fork.
        if os.fork() == 0:
            try:
                os.close(writing)
                _watch(parent, reading)
            finally:
                os._exit(0)
        os.set_blocking(writing, False)
        signal.set_wakeup_fd(writing)  # The system's handler writes each signal's number here.
        os.register_at_fork(after_in_child=lambda: signal.set_wakeup_fd(-1))
    os.close(reading)


def _watch(parent: int, pipe: int) -> None:
    """Waits for a signal's number from the pipe, and then for the parent's end, which closes it."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    deadline = None
    while select.select([pipe], [], [], deadline and max(deadline - time.monotonic(), 0))[0]:
        if not (arrived := os.read(pipe, 1)):
            return
        if deadline is None and arrived[0] in STOP_SIGNALS:
            deadline = time.monotonic() + _GRACE_SECONDS
    if os.getppid() == parent:
        os.kill(parent, signal.SIGKILL)
        os.write(2, b"lsketch: error: interrupted, and killed since it did not stop.\n")


@contextlib.contextmanager
def signals_held() -> Iterator[None]:
    """Delays Python's handlers of `STOP_SIGNALS` until the end of the block, which must be short.

    An exception from a handler can strike just after `threading` has taken a lock. The lock then
    stays taken, another thread waits for it for ever, and the process cannot end.
    """
    if threading.current_thread() is not threading.main_thread():  # handlers run only there
        yield
        return
    handlers = {number: signal.getsignal(number) for number in STOP_SIGNALS}
    handlers = {number: handler for number, handler in handlers.items() if callable(handler)}
    arrived: list[int] = []
    is_holding = True

    def hold(number: int, _: object) -> None:
        if is_holding:
            arrived.append(number)
        else:  # an earlier signal interrupted the loop below that restores the handlers
            signal.signal(number, handlers[number])
            signal.raise_signal(number)

    try:
        for number in handlers:
            signal.signal(number, hold)
        yield
    finally:
        is_holding = False
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number in arrived:
            signal.raise_signal(number)
