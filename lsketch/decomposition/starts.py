"""Turns the argument `start` of `svd` into guesses at singular vectors."""

from typing import Any

import numpy as np

from lsketch.backend import Array, backend_of
from lsketch.core.matrices import as_numbers, check_finite, is_dense, is_instance
from lsketch.core.text import size_text
from lsketch.operators.base import Operator
from lsketch.subspace.iteration import top_directions

_OVERSAMPLING = 8
_MOST_FROM_A_SKETCH = 32  # vectors, if a share or a threshold sets the rank


def checked_start(start: Any, shape: tuple[int, int]) -> Any:
    """Validates a start, and returns it as None, a `Sketch`, or the pair (u, vt)."""
    if start is None:
        return None
    if _is_sketch(start):
        if start.shape[1] not in shape:
            raise ValueError(
                f"start is a sketch for {start.shape[1]} rows, but a is {size_text(shape)}: use "
                "a sketch made for its rows or its columns."
            )
        return start
    parts = list(start) if hasattr(start, "__len__") and not is_dense(start) else []
    if len(parts) != 3 or [np.ndim(x) for x in parts] != [2, 1, 2]:
        raise TypeError(
            f"start must be an earlier result, a triple (u, s, vt) or a Sketch, not "
            f"{type(start).__name__}."
        )
    u, vt = as_numbers(parts[0], "start's u"), as_numbers(parts[2], "start's vt")
    u, vt = u[:, : len(parts[1])], vt[: len(parts[1])]  # NumPy's full SVD has more vectors
    if (u.shape[0], vt.shape[1]) != shape or u.shape[1] != vt.shape[0]:
        raise ValueError(
            f"start has factors of {size_text(u.shape)} and {size_text(vt.shape)}, but a is "
            f"{size_text(shape)}: pass the result for a matrix of that shape, or no start."
        )
    check_finite(u, "start")
    check_finite(vt, "start")
    return u, vt


def short_side_guesses(a: Operator, start: Any, rank: int, is_fixed: bool, xp: Any) -> Array:
    """Guesses at the top right singular vectors of A, or of `A.T` if A is wide, as columns."""
    n, d = a.shape
    tall = a if n >= d else a.T
    if _is_sketch(start):
        count = (rank if is_fixed else min(rank, _MOST_FROM_A_SKETCH)) + _OVERSAMPLING
        side = a if start.shape[1] == n else a.T
        right = top_directions(side.sketched_by(_for_operator(start, xp)), count).vectors
        return right if (side is a) == (n >= d) else side.times(right).conj()
    if start is None or not start[0].shape[1]:
        return xp.zeros((min(n, d), 0), a.dtype)
    u, vt = (xp.asarray(x) for x in start)
    long = (u if n >= d else vt.T)[:, : rank + _OVERSAMPLING]
    # This product is half a power iteration. Without it, a start that already meets the goal would
    # come back unchanged, and a loop whose matrix changes little would make no progress.
    return tall.adjoint_times(_cast(long, a.dtype))


def _cast(guesses: Array, dtype: np.dtype) -> Array:
    """Casts the guesses, in units of their largest entry so that none overflows."""
    guesses = guesses if dtype.kind == "c" else guesses.real
    xp = backend_of(guesses).xp
    largest = xp.maximum(xp.abs(guesses).max(initial=0), 1e-30)
    return (guesses / largest.astype(guesses.dtype)).astype(dtype)


def _is_sketch(start: Any) -> bool:
    return is_instance(start, "lsketch.sketches.base", "Sketch")


def _for_operator(sketch: Any, xp: Any) -> Any:
    """The sketch in the form that `Operator.sketched_by` takes on this backend."""
    if xp is not np:
        return sketch
    from lsketch.sketches.base import host_matrix  # a sketch exists, so JAX is loaded already

    matrix = host_matrix(sketch)
    check_finite(matrix, "start")
    return matrix
