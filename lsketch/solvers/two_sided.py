"""Low-rank approximation from sketches of both the rows and the columns, in one read.

First come the products with A: here for a matrix in memory, and otherwise in `one_read.py`. The
factors then follow from those products alone: by Algorithm 2 of Li et al. if there are inner
sketches, and in `pair.py` if there are none.
"""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lsketch.backend.arrays import matmul, reciprocal, with_fixed_signs
from lsketch.backend.on_jax import column_basis, guarded_svd, inverse_square_root
from lsketch.backend.whitening import Basis
from lsketch.core.checks import check_rank, is_traced
from lsketch.core.matrices import (
    Matrix,
    as_matrix,
    check_known_shape,
    unwrap_dask,
    working_dtype,
)
from lsketch.operators.base import Operator
from lsketch.operators.on_device import jit_if_traceable, on_device
from lsketch.operators.rounding import check_spectrum
from lsketch.runtime.blas_threads import one_blas_thread
from lsketch.runtime.meshes import on_any_mesh
from lsketch.sketches.base import Sketch, host_matrix
from lsketch.sketches.two_sided import TwoSidedSketch, check_two_sided
from lsketch.solvers.one_read import is_out_of_memory, is_stream, read_once
from lsketch.solvers.pair import solve_pair
from lsketch.solvers.results import LowRank, as_factors, check_result


@jax.jit(static_argnames="rank")
def fit_between_sketches(
    sketches: TwoSidedSketch,
    ar: Float[Array, "n columns"],
    sa: Float[Array, "rows d"],
    va: Float[Array, "inner d"],
    rank: int,
) -> tuple[Basis, Float[Array, "_ _"], Basis]:
    """The approximation `A R^T Z S A` of rank k, from the products `A R^T`, `S A` and `V A`.

    This is Algorithm 2 of [Li et al. (2023)](https://arxiv.org/abs/2306.06611), with k the `rank`,
    and S, R, V and W the `parts` of the `sketches`. `[X]_k` is X truncated to rank k.

    1. Factor `V A R^T = U_C T_C` and `W A^T S^T = U_D T_D`, with U_C and U_D orthonormal. Each T
       is the square root of a Gram matrix, and not triangular.
    2. With `G = V A W^T`, truncate `U_C^T G U_D` to rank k.
    3. Then `Z = T_C^+ [U_C^T G U_D]_k (T_D^+)^T`. This stands for lines 3 and 4, where the print
       has T_C and T_D on the wrong factors. Pseudo-inverses replace its blocks of zeros.

    Unlike the paper, it first replaces `A R^T` and `(S A)^T` by orthonormal bases, which keeps T_C
    and T_D well conditioned whatever the spectrum of A. That changes Z, but not the approximation
    as long as V and W keep the ranks of those two.

    Returns:
        Those bases, with Z between them: the approximation is
        `columns.vectors @ z @ rows.vectors.T`. `_as_svd` makes the factors of line 5 from them.
    """
    _, _, v, w = sketches.parts
    columns, rows = column_basis(ar), column_basis(sa.T)
    u_c, inverse_t_c = _orthonormalised(v, columns)  # line 1
    u_d, inverse_t_d = _orthonormalised(w, rows)
    u_c_g = w.apply(matmul(va.T, u_c)).T  # Line 2, in which G itself is never formed.
    left, s, right = guarded_svd(matmul(u_c_g, u_d))
    truncated = matmul(left[:, :rank] * s[None, :rank], right[:rank])
    z = matmul(matmul(inverse_t_c, truncated), inverse_t_d.T)  # lines 3 and 4
    return columns, z, rows


def low_rank_two_sided(
    sketches: TwoSidedSketch, a: Matrix | Iterable[Matrix], *, rank: int
) -> LowRank:
    """A rank-`rank` approximation of `a` from its sketches alone, so that one read is enough.

    S is the sketch of the rows and R that of the columns. With inner sketches V and W, the result
    is `A R^T Z S A`. For `C = V A R^T`, `D = S A W^T` and `G = V A W^T`,
    `Z = C^+ [P_C G P_D]_k D^+` minimises `|C Z D - G|_F` at rank k. Here `P_C` and `P_D` project on
    the columns of C and the rows of D, and `[.]_k` truncates to rank k. This is Algorithm 2 of
    [Li et al. (2023)](https://arxiv.org/abs/2306.06611). If V and W are affine embeddings with
    error eta, the squared error is within 1 + O(eta) of that of the best Z.

    With no inner sketches (a *pair*), it keeps the part of A that `S A` and `A R^T` determine,
    estimates the remainder as in `(A R^T) (S A R^T)^+ (S A)`, and truncates the sum. Directions
    that nearly cancel in the core `S A R^T` are left out of the estimate, so an ill-conditioned
    core cannot blow it up. A matrix of rank `rank` with no such direction is recovered exactly.
    A component that both sketches miss cannot be detected, so a learned pair has no guarantee on
    matrices unlike its training set.

    A matrix in memory works under `jit`, `vmap` and `grad`. Other input is read once, from Python,
    and only its sketches are kept.

    Args:
        sketches: For matrices of shape (n, d).
        a: A real matrix of shape (n, d): NumPy, JAX, SciPy sparse, BCOO, a `numpy.memmap` or a Dask
            array. Or an iterable of its blocks of rows, in order, as from `io.read_rows`.
        rank: At most the smallest of n, d and the sketches' sizes.

    Returns:
        `(u, s, vt)`, of shapes (n, rank), (rank,) and (rank, d).

    Raises:
        ValueError: If the shapes do not fit, or `a` is not finite. Under a JAX transformation a
            non-finite `a` gives NaNs.

    Examples:
        >>> random = np.random.default_rng(0)
        >>> a = random.normal(size=(200, 2)) @ random.normal(size=(2, 100))  # of rank 2
        >>> left_key, right_key = jax.random.split(key)
        >>> left = lsketch.count_sketch(left_key, 20, 200)
        >>> pair = lsketch.TwoSidedSketch(left, lsketch.count_sketch(right_key, 20, 100))
        >>> u, s, vt = lsketch.low_rank_two_sided(pair, iter([a[:150], a[150:]]), rank=2)
        >>> np.allclose(u @ np.diag(s) @ vt, a, atol=0.001)
        True
    """
    check_two_sided(sketches)
    size = min(part.shape[0] for part in sketches.parts)
    rank = check_rank(rank, size=size, shape=sketches.matrix_shape)
    a = unwrap_dask(a)
    if is_stream(a):
        return _solve_in_one_read(sketches, a, rank)
    if is_out_of_memory(a) and not is_traced(sketches):
        check_known_shape(a, "a")
        _check_shape(sketches, a.shape)
        return _solve_in_one_read(sketches, a, rank)
    return _solve_in_memory(sketches, a, rank)


def _check_shape(sketches: TwoSidedSketch, shape: tuple[int, ...]) -> None:
    if shape != sketches.matrix_shape:
        is_flipped = shape[::-1] == sketches.matrix_shape
        raise ValueError(
            f"The sketches take matrices of shape {sketches.matrix_shape}, but a has shape "
            f"{shape}: {'transpose a' if is_flipped else 'use sketches made for that shape'}."
        )


@on_any_mesh
def _solve_in_memory(sketches: TwoSidedSketch, given: Any, rank: int) -> LowRank:
    a = as_matrix(given, "a")
    _check_shape(sketches, a.shape)
    with one_blas_thread():
        result = _solve(sketches, on_device(a, working_dtype(sketches.dtype, a.dtype)), rank)
        check_result(result.s, sketches, a)
        check_spectrum(a, result.s)
    return result


def _solve_in_one_read(sketches: TwoSidedSketch, a: Any, rank: int) -> LowRank:
    if is_traced(sketches):
        raise TypeError(
            "Blocks are read from Python: call this outside jit, vmap and grad, or join them."
        )
    left, right, inner_left, _ = sketches.parts
    on_the_left = [left] if sketches.is_pair else [left, inner_left]
    sketched = read_once(host_matrix(*on_the_left), host_matrix(right), a)
    dtype = working_dtype(sketched.rows.dtype)
    with np.errstate(over="ignore"):  # `check_result` reports an overflow, with its cause.
        columns = sketched.columns.astype(dtype, copy=False)
        rows = sketched.rows.astype(dtype, copy=False)
    size = left.shape[0]  # In `rows`, `S A` lies above `V A`.
    with one_blas_thread():
        result = _from_products(sketches, columns, rows[:size], rows[size:], rank)
        # A cannot be read again, so the checks get its largest entry and the unrounded `S A`.
        check_result(result.s, sketches, np.array([sketched.magnitude]))
        check_spectrum(sketched.rows[:size], result.s)
    return jax.block_until_ready(result)


@jit_if_traceable("rank")
def _solve(sketches: TwoSidedSketch, a: Operator, rank: int) -> LowRank:
    columns = a.T.sketched_by(sketches.right).T
    rows = a.sketched_by(sketches.left)
    va = None if sketches.inner_left is None else a.sketched_by(sketches.inner_left)
    return _from_products(sketches, columns, rows, va, rank)


@on_any_mesh
def _from_products(sketches: Any, columns: Any, rows: Any, va: Any, rank: int) -> LowRank:
    """The factors from `columns = A R^T`, `rows = S A` and `va = V A`, which a pair ignores."""
    if sketches.is_pair:
        return solve_pair(sketches.left, sketches.right, columns, rows, rank)
    return _as_svd(*fit_between_sketches(sketches, columns, rows, va, rank), rank)


def _orthonormalised(sketch: Sketch, basis: Basis) -> tuple[Array, Array]:
    """Factors `sketch @ basis` as `U T`, with U orthonormal on its range. Returns U and `T^+`."""
    sketched = sketch.apply(basis.vectors * basis.in_span[None, :])
    scale = jax.lax.stop_gradient(reciprocal(jnp.abs(sketched).max()))
    inverse = scale * inverse_square_root(matmul(scale * sketched.T, scale * sketched))
    return matmul(sketched, inverse), inverse


@jax.jit(static_argnames="rank")
def _as_svd(columns: Basis, core: Array, rows: Basis, rank: int) -> LowRank:
    u, s, vt = guarded_svd(core)
    u = matmul(columns.vectors, u[:, :rank])
    vt = matmul(vt[:rank], rows.vectors.T)
    return as_factors(with_fixed_signs((u, s[:rank], vt)))
