"""A user's `start`, as guesses at singular vectors."""

from typing import Any

import numpy as np

from lsketch.backend import Array, backend_of
from lsketch.core.extras import is_instance
from lsketch.core.matrices import as_numbers, check_finite, is_dense
from lsketch.core.text import size_text
from lsketch.operators.base import Operator
from lsketch.subspace.starts import top_directions

_SPARE_VECTORS = 8
_MOST_FOR_A_RULE = 32  # vectors from a sketch, where a share or a threshold sets the rank


def checked_start(start: Any, shape: tuple[int, int]) -> Any:
    """None, a `Sketch`, or the pair (u, vt)."""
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
    """Columns near the top singular vectors of A's short side: those of `A.T` if A is wide."""
    n, d = a.shape
    tall = a if n >= d else a.T
    if _is_sketch(start):
        count = (rank if is_fixed else min(rank, _MOST_FOR_A_RULE)) + _SPARE_VECTORS
        side = a if start.shape[1] == n else a.T
        right = top_directions(side.sketched_by(_for_operator(start, xp)), count).vectors
        return right if (side is a) == (n >= d) else side.times(right).conj()
    if start is None or not start[0].shape[1]:
        return xp.zeros((min(n, d), 0), a.dtype)
    u, vt = (xp.asarray(x) for x in start)
    long = (u if n >= d else vt.T)[:, : rank + _SPARE_VECTORS]
    # This product is half a step. Without it, a loop that changes little would stand still.
    return tall.adjoint_times(_cast(long, a.dtype))


def _cast(guesses: Array, dtype: np.dtype) -> Array:
    """In units of their largest entry, so that they do not overflow."""
    guesses = guesses if dtype.kind == "c" else guesses.real
    largest = backend_of(guesses).xp.maximum(abs(guesses).max(initial=0), 1e-30)
    return (guesses / largest.astype(guesses.dtype)).astype(dtype)


def _is_sketch(start: Any) -> bool:
    return is_instance(start, "lsketch.sketches.base", "Sketch")


def _for_operator(sketch: Any, xp: Any) -> Any:
    if xp is not np:
        return sketch
    from lsketch.sketches.base import host_matrix  # a sketch exists, so JAX is loaded already

    matrix = host_matrix(sketch)
    check_finite(matrix, "start")
    return matrix
