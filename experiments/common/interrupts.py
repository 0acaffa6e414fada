"""Ending a run at once on Ctrl-C, even in the middle of compiled code."""

import multiprocessing
import multiprocessing.resource_tracker
import os
import signal
import socket
import sys
import threading

from lsketch.runtime.signals import STOP_SIGNALS

_MESSAGE = b"\nInterrupted. Finished trials are saved: the same command goes on from there.\n"


def exit_on_interrupt() -> None:
    """Makes Ctrl-C and the other stop signals end the process at once, with a one-line message.

    Python runs a signal handler only after a long compiled call has returned, so a thread waits for
    the signal instead. The sudden exit is safe, because every file is written atomically.
    """
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.detach())
    for number in STOP_SIGNALS:
        # A signal other than Ctrl-C that is ignored, as under nohup, stays ignored.
        if number == signal.SIGINT or signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, lambda *_: None)
    threading.Thread(target=_wait_and_exit, args=(reader,), daemon=True).start()
    if sys.platform != "win32":
        _keep_workers_quiet()


def _wait_and_exit(reader: socket.socket) -> None:
    while (number := reader.recv(1)[0]) not in STOP_SIGNALS:
        pass
    try:
        os.write(2, _MESSAGE if os.isatty(2) else _MESSAGE.lstrip())
        sys.stderr = None  # or the main thread may yet complain of its lost workers
        for worker in multiprocessing.active_children():
            worker.kill()
    finally:
        os._exit(128 + number)


def _keep_workers_quiet() -> None:
    """Blocks SIGINT in this thread, and so in the timing workers, which inherit its signal mask.

    A terminal sends Ctrl-C to the workers too. multiprocessing's resource tracker is started first,
    because starting it unblocks the signal. The tracker frees the semaphores that a killed run
    leaves, and its warning about them is switched off.
    """
    sys.warnoptions.append("ignore:resource_tracker")
    multiprocessing.resource_tracker.ensure_running()
    sys.warnoptions.pop()
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
