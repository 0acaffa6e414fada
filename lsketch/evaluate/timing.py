"""Timing a call whose result may still be under way when it returns."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    """The result of `call`, and the seconds until it was ready."""
    start = time.perf_counter()
    result = call()
    if hasattr(result, "block_until_ready"):
        result.block_until_ready()  # the general form would add a tenth to the fastest calls
    elif not isinstance(result, np.ndarray):
        jax.block_until_ready(result)
    return result, time.perf_counter() - start


def seconds_per_call(call: Callable[[], Any], duration: float = 0.3, run_in: float = 0) -> float:
    """The median over about `duration` seconds, of the calls that end after `run_in` seconds.

    If the call compiles, the caller has run it before.
    """
    counted: list[float] = []
    elapsed = 0.0
    while elapsed < run_in + duration:
        _, seconds = timed(call)
        elapsed += seconds
        if elapsed > run_in:
            counted.append(seconds)
    return statistics.median(counted)
