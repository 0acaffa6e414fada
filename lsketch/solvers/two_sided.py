"""Low-rank approximation that reads the matrix through sketches alone."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsketch.core.basis import Basis, column_basis, with_fixed_signs
from lsketch.core.checks import check_rank
from lsketch.core.lapack import guarded_svd, inverse_square_root, one_blas_thread, reciprocal
from lsketch.core.matrices import Matrix, as_matrix, working_dtype
from lsketch.core.meshes import on_any_mesh
from lsketch.core.products import Operand, jit_unless_scipy, matmul, to_operand, transpose
from lsketch.core.rounding import check_spectrum
from lsketch.sketches.base import Sketch
from lsketch.sketches.two_sided import TwoSidedSketch, check_two_sided
from lsketch.solvers.one_sided import LowRank
from lsketch.solvers.results import check_result


@on_any_mesh
def low_rank_two_sided(sketches: TwoSidedSketch, a: Matrix, *, rank: int) -> LowRank:
    """A rank-`rank` approximation of the form `A R^T Z S A`, with no dense product with `a`.

    With `C = V A R^T`, `D = S A W^T` and `G = V A W^T`, it takes `Z = C^+ [P_C G P_D]_k D^+`: the
    best Z as V and W see it. This is Algorithm 2 of Li et al., "Learning the Positions in
    CountSketch". If V and W are affine embeddings with error eta, the squared error is within
    1 + O(eta) of that of the best Z. It works under `jit`, `vmap` and `grad`.

    Args:
        sketches: S, R, V and W, for matrices of shape (n, d).
        a: A real matrix of shape (n, d): NumPy, JAX, SciPy sparse or BCOO.
        rank: At most the smallest of n, d and the four sizes.

    Returns:
        `(u, s, vt)`, of shapes (n, rank), (rank,) and (rank, d).

    Raises:
        ValueError: If the shapes do not fit, or `a` is not finite. Under a JAX transformation a
            non-finite `a` gives NaNs.
    """
    check_two_sided(sketches)
    a = as_matrix(a, "a")
    if a.shape != sketches.matrix_shape:
        is_flipped = a.shape[::-1] == sketches.matrix_shape
        raise ValueError(
            f"The sketches take matrices of shape {sketches.matrix_shape}, but a has shape "
            f"{a.shape}: {'transpose a' if is_flipped else 'use sketches made for that shape'}."
        )
    rank = check_rank(rank, size=min(part.shape[0] for part in sketches.parts), shape=a.shape)
    with one_blas_thread():
        result = _solve(sketches, to_operand(a, working_dtype(sketches.dtype, a.dtype)), rank)
        check_result(result.s, sketches, a)
        check_spectrum(a, result.s)
    return result


@jit_unless_scipy("rank")
def _solve(sketches: TwoSidedSketch, a: Operand, rank: int) -> LowRank:
    return _as_svd(*factor(sketches, a, rank), rank)


def factor(sketches: TwoSidedSketch, a: Operand, rank: int) -> tuple[Basis, Array, Basis]:
    """The answer as `columns.vectors @ core @ rows.vectors.T`."""
    columns = column_basis(sketches.right._apply(transpose(a)).T)
    rows = column_basis(sketches.left._apply(a).T)
    return columns, _fit_core(sketches, columns, rows, sketches.inner_left._apply(a), rank), rows


@jax.jit(static_argnames="rank")
def _fit_core(
    sketches: TwoSidedSketch, columns: Basis, rows: Basis, va: Float[Array, "inner d"], rank: int
) -> Array:
    # Bases stand in for A R^T and S A. So C and D are well conditioned, whatever the spectrum.
    c, c_whitener = _whitened_sketch(sketches.inner_left, columns)
    d, d_whitener = _whitened_sketch(sketches.inner_right, rows)
    u, s, vt = guarded_svd(matmul(sketches.inner_right._apply(matmul(va.T, c)).T, d))
    truncated = matmul(u[:, :rank] * s[None, :rank], vt[:rank])
    return matmul(matmul(c_whitener, truncated), d_whitener)


def _whitened_sketch(sketch: Sketch, basis: Basis) -> tuple[Array, Array]:
    """`sketch @ basis @ whitener`, with orthonormal columns on its range, and the whitener."""
    sketched = sketch._apply(basis.vectors * basis.in_span[None, :])
    scale = jax.lax.stop_gradient(reciprocal(jnp.abs(sketched).max()))
    whitener = scale * inverse_square_root(matmul(scale * sketched.T, scale * sketched))
    return matmul(sketched, whitener), whitener


@jax.jit(static_argnames="rank")
def _as_svd(columns: Basis, core: Array, rows: Basis, rank: int) -> LowRank:
    u, s, vt = guarded_svd(core)
    u, vt = matmul(columns.vectors, u[:, :rank]), matmul(vt[:rank], rows.vectors.T)
    return LowRank(*with_fixed_signs((u, s[:rank], vt)))
