"""Sketch-and-solve regression."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from lsketch.backend.inverse import shortest_solution
from lsketch.core.matrices import (
    Matrix,
    as_columns,
    check_lazy_matrix,
    is_dask,
    unwrap_dask,
    working_dtype,
)
from lsketch.operators.base import Operator
from lsketch.operators.blockwise import Blockwise
from lsketch.operators.on_device import jit_if_traceable, on_device
from lsketch.runtime.meshes import on_any_mesh
from lsketch.sketches.base import Sketch, check_sketch
from lsketch.sketches.random import identity_sketch
from lsketch.solvers.regression.system import check_sketched_system
from lsketch.solvers.results import check_solution


@jit_if_traceable()
def sketch_and_solve(
    sketch: Sketch, a: Operator, sketched_b: Float[Array, " size *responses"]
) -> Float[Array, " d *responses"]:
    """Algorithm 4 of the framework paper: `(S A)^+ (S B)`.

    It is given `S B`, since B may be stored in another way than A. It departs from the print by one
    step of iterative refinement, in `shortest_solution`.
    """
    return shortest_solution(a.sketched_by(sketch), sketched_b)


@on_any_mesh
def regress(sketch: Sketch, a: Matrix, b: Matrix) -> Array:
    """`(S A)^+ S b`: the shortest x that minimises `|sketch @ (a @ x - b)|`.

    With a CountSketch of order `d^2 / epsilon^2` rows, the squared residual is at most 1 + epsilon
    times the least possible, with constant probability: Algorithm 4 and Lemma A.4 of
    [A Framework for Learned CountSketch](https://openreview.net/forum?id=RDiiCiIH3_B).
    Guard a learned sketch with `approx_check`. It reads `a` and `b` once, and works under `jit`,
    `vmap` and `grad`.

    Args:
        sketch: Of shape (size, n). The size may be below d.
        a: A real matrix of shape (n, d): NumPy, JAX, SciPy sparse, BCOO or Dask.
        b: Of shape (n,) or (n, responses), dense or sparse.

    Returns:
        x, of shape (d,) or (d, responses).

    Raises:
        ValueError: If the shapes do not fit, or a row that the sketch uses is not finite. Under a
            JAX transformation, such a row gives NaNs.

    Examples:
        >>> a = np.random.default_rng(0).normal(size=(2000, 6))
        >>> b = a @ np.arange(6) + np.random.default_rng(1).normal(size=2000)
        >>> x = lsketch.regress(lsketch.count_sketch(key, 200, 2000), a, b)
        >>> best = np.linalg.lstsq(a, b)[0]
        >>> bool(np.linalg.norm(a @ x - b) < 1.05 * np.linalg.norm(a @ best - b))
        True
    """
    check_sketch(sketch)
    if is_dask(unwrap_dask(a)):
        return _regress_on_blocks(sketch, unwrap_dask(a), unwrap_dask(b))
    a, b, dtype = check_sketched_system(sketch, a, b)
    if working_dtype(sketch.dtype, b.dtype) != dtype:
        b = b.astype(dtype)
    x = sketch_and_solve(sketch, on_device(a, dtype), sketch @ b)
    check_solution(x, sketch, a, b)
    return x


def _regress_on_blocks(sketch: Sketch, a: Any, b: Any) -> Array:
    """`regress` for a Dask array, which is sketched block by block and then solved in memory."""
    check_lazy_matrix(a, "a")
    if np.shape(b)[:1] != a.shape[:1]:
        raise ValueError(
            f"a has {a.shape[0]} rows, so b must too, but has the shape {np.shape(b)}."
        )
    sketched = sketch @ Blockwise(a, a.dtype, checked_as="a")
    if is_dask(b):
        check_lazy_matrix(as_columns(b), "b")
        target = sketch @ Blockwise(as_columns(b), b.dtype, checked_as="b")
        target = target.reshape(-1, *b.shape[1:])
    else:
        target = sketch @ b
    identity = identity_sketch(len(sketched), len(sketched), sketched.dtype)
    return regress(identity, sketched, target)
