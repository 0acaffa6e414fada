"""Delaying Ctrl-C during code that an interrupt would leave in a broken state."""

import contextlib
import signal
import threading
from collections.abc import Iterator

# The command treats all of these as Ctrl-C. Windows has no SIGHUP.
STOP_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]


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
