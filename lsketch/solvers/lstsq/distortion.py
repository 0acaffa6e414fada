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
from lsketch.sketches.random import identity_sketch, sparse_jl_sketch
from lsketch.solvers.results import check_solution

_ROWS_PER_COLUMN = 100
_LEAST_ROWS = 1000


class Distortion(NamedTuple):
    """How well a sketch S keeps the lengths in a column space, whose orthonormal basis is U."""

    z1: Float[Array, ""]
    """The least eigenvalue of `(S U)^T S U`: one at best, and zero if S misses a direction."""
    z2: Float[Array, ""]
    """`|(S U)^T S U - I|_2`: zero at best. A plain `ihs` step scales the error by at most z2/z1."""


@on_any_mesh
def estimate_distortion(key: PRNGKeyArray, sketch: Sketch, a: Matrix) -> Distortion:
    """Estimates how well a sketch embeds the columns of `a`, in input-sparsity time.

    This is ESTIMATE from Algorithm 6 of [Li et al. (2023)](https://arxiv.org/abs/2306.06611), whose
    Z1 and Z2 are the fields of `Distortion`. A sparse embedding of 100 d rows, and at least 1,000,
    stands in for `a`. That leaves an error of up to about 0.2, and none if n is no larger.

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
    frame, null = reference_frame(key, a)
    return distortion_of(sketched, frame, null)


def reference_frame(key: PRNGKeyArray, a: Operand) -> tuple[Array, Array]:
    """R for which `a @ R` is nearly orthonormal, and the projector on the null space of that."""
    n, d = a.shape
    size = max(_ROWS_PER_COLUMN * d, _LEAST_ROWS)
    if n <= size:
        sketch = identity_sketch(n, n, a.dtype)
    else:
        sketch = sparse_jl_sketch(key, size, n, dtype=a.dtype)
    sketched = sketch.apply(a)
    frame = whitener(sketched)
    gram = matmul(matmul(sketched, frame).T, matmul(sketched, frame))
    root = inverse_square_root(gram)
    return matmul(frame, root), jnp.eye(d, dtype=a.dtype) - matmul(root, matmul(gram, root))


def distortion_of(sketched: Float[Array, "size d"], frame: Array, null: Array) -> Distortion:
    """The distortion of a sketch whose product with the matrix is `sketched`."""
    embedded = matmul(sketched, frame)
    _, eigenvalues, _ = guarded_svd(matmul(embedded.T, embedded) + null)
    return Distortion(z1=eigenvalues[-1], z2=jnp.abs(eigenvalues - 1).max())
