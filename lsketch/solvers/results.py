"""Explaining a result that is out of range.

A non-finite entry always reaches `sketch @ a`, where it is caught before LAPACK. So a solver looks
at its result, and good input needs no pass of its own over `a`.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from lsketch.core.checks import is_traced
from lsketch.core.matrices import Matrix, check_finite, largest_magnitude


def check_result(result: Array, sketches: Any, a: Matrix, *, power: int = 1) -> None:
    """Raises an error that names the cause, if `result`, of degree `power` in `a`, is unsound."""
    if is_traced(result):
        return
    limits = np.finfo(result.dtype)
    smallest = float(limits.tiny / limits.eps)  # below this, significant terms flush to zero
    top = float(np.abs(np.asarray(result)).max())
    if smallest <= top <= float(limits.max):
        return
    magnitude = largest_magnitude(a, "a")
    for leaf in jax.tree.leaves(sketches):
        check_finite(leaf, "The sketch")
    if not np.isfinite(top) or 0 < magnitude < smallest ** (1 / power):
        raise ValueError(
            f"The largest entry of a is {magnitude:.1e}, too near the limits of {limits.dtype} "
            "for this result: rescale a, or pass float64 data with jax_enable_x64 on."
        )
