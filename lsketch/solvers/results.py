"""Explaining a result that is out of range.

A non-finite entry always reaches `sketch @ a`, where it is caught before LAPACK. So a solver looks
at its result, and good input needs no pass of its own over `a`.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from lsketch.core.checks import is_traced
from lsketch.core.matrices import Matrix, as_real, check_finite, largest_magnitude


def check_result(result: Array, sketches: Any, a: Matrix, *, power: int = 1) -> None:
    """Raises an error that names the cause, if `result`, of degree `power` in `a`, is unsound."""
    if is_traced(result):
        return
    limits = np.finfo(result.dtype)
    smallest = float(limits.tiny / limits.eps)  # below this, significant terms flush to zero
    top = float(np.abs(np.asarray(result)).max())
    if smallest <= top <= float(limits.max):
        return
    magnitude = largest_magnitude(as_real(a, "a"), "a")
    _check_sketches(sketches)
    if not np.isfinite(top) or 0 < magnitude < smallest ** (1 / power):
        raise ValueError(
            f"The largest entry of a is {magnitude:.1e}, too near the limits of {limits.dtype} "
            "for this result: rescale a, or pass float64 data with jax_enable_x64 on."
        )


def check_solution(result: Array, sketches: Any, a: Matrix, b: Matrix | None = None) -> None:
    """Raises an error that names the cause, if the `result` of a regression is not finite."""
    if is_traced(result) or np.isfinite(result).all():
        return
    data = {"a": a} if b is None else {"a": a, "b": b}
    sizes = [
        f"{largest_magnitude(as_real(x, name), name):.1e} in {name}" for name, x in data.items()
    ]
    _check_sketches(sketches)
    raise ValueError(
        f"The result is not finite in {result.dtype}, with entries up to {' and '.join(sizes)}: "
        "rescale the data, or pass float64 data with jax_enable_x64 on."
    )


def _check_sketches(sketches: Any) -> None:
    for leaf in jax.tree.leaves(sketches):
        check_finite(leaf, "The sketch")
