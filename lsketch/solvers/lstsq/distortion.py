"""How well a sketch embeds a matrix's columns, estimated without an SVD of the matrix."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from lsketch.backend.arrays import matmul
from lsketch.backend.inverse import whitener
from lsketch.backend.lapack import guarded_svd, inverse_square_root
from lsketch.core.checks import check_key
from lsketch.core.matrices import Matrix, as_matrix
from lsketch.operators.products import Operand, jit_unless_on_host
from lsketch.runtime.meshes import on_any_mesh
from lsketch.sketches.base import Sketch, as_operand, check_sketch
from lsketch.solvers.lstsq.optimality import embed
from lsketch.solvers.results import check_solution

_ROWS_PER_COLUMN = 100  # The embedding that stands in for A has this many rows for each column.


class Distortion(NamedTuple):
    """How well a sketch S keeps the lengths in a column space, whose orthonormal basis is U."""

    z1: Float[Array, ""]
    """The least eigenvalue of `(S U)^T S U`: one at best, and zero if S misses a direction."""
    z2: Float[Array, ""]
    """`|(S U)^T S U - I|_2`: zero at best. A step of `ihs` with no line search multiplies the
    error by at most `z2 / z1`."""


@on_any_mesh
def estimate_distortion(key: PRNGKeyArray, sketch: Sketch, a: Matrix) -> Distortion:
    """Estimates how well a sketch embeds the columns of `a`, in input-sparsity time.

    This is ESTIMATE from Algorithm 6 of [Li et al. (2023)](https://arxiv.org/abs/2306.06611), whose
    Z1 and Z2 are the fields of `Distortion`. A sparse embedding of 100 d rows, and at least 1,000,
    stands in for `a`, which leaves an error of up to about 0.2 in each estimate. If `a` has no more
    rows than that, it is used itself, and the result is exact.

    Args:
        key: A JAX random key.
        sketch: Of shape (size, n).
        a: A real matrix of shape (n, d): NumPy, JAX, SciPy sparse or BCOO.
    """
    check_key(key)
    check_sketch(sketch)
    a = as_matrix(a, "a")
    result = _estimate(sketch, as_operand(sketch, a), key)
    check_solution(result.z2, sketch, a)
    return result


@jit_unless_on_host()
def _estimate(sketch: Sketch, a: Operand, key: PRNGKeyArray) -> Distortion:
    sketched = sketch.apply(a)
    whitening, null = estimate_whitening(key, a)
    return distortion_of(sketched, whitening, null)


def estimate_whitening(key: PRNGKeyArray, a: Operand) -> tuple[Array, Array]:
    """R for which `a @ R` is nearly orthonormal, and the projector on the null space of `a @ R`."""
    d = a.shape[1]
    sketched = embed(key, a, _ROWS_PER_COLUMN)
    whitening = whitener(sketched)
    gram = matmul(matmul(sketched, whitening).T, matmul(sketched, whitening))
    root = inverse_square_root(gram)
    return matmul(whitening, root), jnp.eye(d, dtype=a.dtype) - matmul(root, matmul(gram, root))


def distortion_of(sketched: Float[Array, "size d"], whitening: Array, null: Array) -> Distortion:
    """The distortion of a sketch S, from `S A` and the two results of `estimate_whitening`."""
    embedded = matmul(sketched, whitening)
    # The projector gives the null space of A the eigenvalue one, so that it counts as undistorted.
    _, eigenvalues, _ = guarded_svd(matmul(embedded.T, embedded) + null)
    return Distortion(z1=eigenvalues[-1], z2=jnp.abs(eigenvalues - 1).max())
