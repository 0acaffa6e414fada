"""Timing calls, including JAX's, which return before their results have been computed."""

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
        result.block_until_ready()  # `jax.block_until_ready` would add 10% to the fastest calls
    elif not isinstance(result, np.ndarray):
        jax.block_until_ready(result)
    return result, time.perf_counter() - start


def seconds_per_call(call: Callable[[], Any], duration: float = 0.3, run_in: float = 0) -> float:
    """The median time of `call`, which is repeated for about `duration` seconds.

    A warm-up of `run_in` seconds comes first, and is not counted. A call that compiles should have
    been run once before.
    """
    counted: list[float] = []
    elapsed = 0.0
    while elapsed < run_in + duration:
        _, seconds = timed(call)
        elapsed += seconds
        if elapsed > run_in:
            counted.append(seconds)
    return statistics.median(counted)
