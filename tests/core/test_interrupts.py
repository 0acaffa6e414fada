"""Ctrl-C at each step that the main thread takes while it deals with other threads."""

import contextlib
import gc
import itertools
import signal
import subprocess
import sys
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor

import pytest

from lsketch.runtime import threads
from lsketch.runtime.progress_bar import progress_bar
from lsketch.runtime.signals import signals_held


def in_round_robin():
    with contextlib.closing(threads.map_round_robin([abs, abs], range(-4, 0), ahead=2)) as results:
        assert list(results) == [4, 3, 2, 1]


def in_stretches():
    assert threads.over_pieces(lambda stretch: stretch.stop, 2, 2**30) == [1, 2]


def with_a_bar():
    bar = progress_bar("test", 1, show=False)
    with signals_held():
        bar.monitor.exit()  # so that the next bar starts a thread again


def is_in_finaliser(frame):
    """There Python prints an exception, and drops it."""
    callers = {caller.f_code.co_name for caller, _ in traceback.walk_stack(frame)}
    return bool(callers & {"__del__", "_remove", "remove", "weakref_cb"})


def is_interrupted(work, number, step):
    """Sends the signal where Python would act on it: as a call starts, or a C function returns."""
    steps = itertools.count()
    sent = []

    def profile(frame, event, _):
        if event in ("call", "c_return") and not is_in_finaliser(frame) and next(steps) == step:
            sent.append(number)
            signal.raise_signal(number)

    try:
        sys.setprofile(profile)
        work()
        sys.setprofile(None)
    except KeyboardInterrupt:
        return True
    assert not sent, f"The signal at step {step} was lost."
    return False


def sweep(work, number):
    """Returns how many steps there were. A thread left waiting keeps the process from ending."""
    signal.signal(number, signal.default_int_handler)
    work()
    for step in itertools.count():
        if not is_interrupted(work, number, step):
            return step
        work()
        assert signal.getsignal(number) is signal.default_int_handler


@pytest.mark.slow
def test_no_interrupt_leaves_a_thread_waiting_for_ever():
    run = subprocess.run([sys.executable, __file__], capture_output=True, text=True, timeout=120)
    assert run.returncode == 0, run.stderr
    assert [int(steps) > 20 for steps in run.stdout.split()] == [True] * 6


@pytest.fixture
def received():
    numbers = []
    before = signal.signal(signal.SIGTERM, lambda number, _: numbers.append(number))
    yield numbers
    signal.signal(signal.SIGTERM, before)


def test_a_held_signal_reaches_the_users_handler_afterwards(received):
    with signals_held():
        signal.raise_signal(signal.SIGTERM)
        assert received == []
    signal.raise_signal(signal.SIGTERM)
    assert received == [signal.SIGTERM] * 2


def test_another_thread_has_no_signals_to_hold():
    def name():
        with signals_held():
            return threading.current_thread().name

    with ThreadPoolExecutor(1, "other") as pool:
        assert pool.submit(name).result().startswith("other")


if __name__ == "__main__":
    gc.disable()  # JAX's callback for it would drop the exception too
    threads.cores = lambda: 2
    for work in (in_round_robin, in_stretches, with_a_bar):
        for number in (signal.SIGINT, signal.SIGTERM):
            print(sweep(work, number))
