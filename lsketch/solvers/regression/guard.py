"""The guard of `ihs`: it estimates how well two sketches embed A, and takes the better one."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from lsketch.backend.arrays import matmul
from lsketch.backend.inverse import whitener
from lsketch.backend.on_jax import guarded_svd, inverse_square_root
from lsketch.core.checks import check_key
from lsketch.core.matrices import Matrix, as_matrix
from lsketch.operators.base import Operator
from lsketch.operators.on_device import jit_if_traceable
from lsketch.runtime.meshes import on_any_mesh
from lsketch.sketches.base import Sketch, as_operator, check_sketch
from lsketch.solvers.regression.system import embedding_for
from lsketch.solvers.results import check_solution

_ROWS_PER_COLUMN = 100  # The embedding that stands in for A has this many rows for each column.


class Distortion(NamedTuple):
    """How well a sketch S keeps the lengths in a column space, whose orthonormal basis is U."""

    z1: Float[Array, ""]
    """The least eigenvalue of `(S U)^T S U`: one at best, and zero if S misses a direction."""
    z2: Float[Array, ""]
    """`|(S U)^T S U - I|_2`: zero at best. A step of `ihs` with no line search multiplies the
    error by at most `z2 / z1`."""


class Yardstick(NamedTuple):
    """What stands in for an orthonormal basis U of the columns of A."""

    whitening: Float[Array, "d d"]
    """The paper's `R^-1`, for which `A R^-1` is nearly U."""
    null: Float[Array, "d d"]
    """The projector on the null space of `A R^-1`."""


def guard(
    learned: Distortion,
    learned_preconditioner: Float[Array, "d d"],
    random_product: Float[Array, "size d"],
    yardstick: Yardstick,
) -> tuple[Float[Array, "d d"], Bool[Array, ""]]:
    """Algorithm 6 of Li et al.: the preconditioner of the sketch with the lower `Z2 / Z1`.

    `learned` is `estimate` for the paper's S1, and `random_product` is `S2 A`. It also returns
    whether S2 won. Line 4, the solve with the winner, is the step of `iterative_hessian_sketch`.
    Departures: S2 has the size of S1, and what does not depend on S2 is computed only once.
    """
    random = estimate(random_product, yardstick)
    is_random_better = _error_factor(random) < _error_factor(learned)
    preconditioner = jnp.where(is_random_better, whitener(random_product), learned_preconditioner)
    return preconditioner, is_random_better


def estimate(sketched: Float[Array, "size d"], yardstick: Yardstick) -> Distortion:
    """Lines 9 and 10 of ESTIMATE, given `S A`.

    Z1 is the least singular value squared, as the paper defines it; line 9 leaves the square out.
    Z2 comes from the same SVD, and not from the power method.
    """
    embedded = matmul(sketched, yardstick.whitening)
    # The projector gives the null space of A the eigenvalue one, so that it counts as undistorted.
    _, eigenvalues, _ = guarded_svd(matmul(embedded.T, embedded) + yardstick.null)
    return Distortion(z1=eigenvalues[-1], z2=jnp.abs(eigenvalues - 1).max())


def yardstick_for(key: PRNGKeyArray, a: Operator) -> Yardstick:
    """Lines 7 and 8 of ESTIMATE. An SVD replaces the QR of `T A`, so A may be rank deficient."""
    sketched = a.sketched_by(embedding_for(key, a, _ROWS_PER_COLUMN))
    whitening = whitener(sketched)
    gram = matmul(matmul(sketched, whitening).T, matmul(sketched, whitening))
    root = inverse_square_root(gram)
    null = jnp.eye(a.shape[1], dtype=a.dtype) - matmul(root, matmul(gram, root))
    return Yardstick(matmul(whitening, root), null)


def _error_factor(distortion: Distortion) -> Float[Array, ""]:
    """`z2 / z1`, which bounds the factor by which a step of length one multiplies the error."""
    return distortion.z2 / jnp.maximum(distortion.z1, jnp.finfo(distortion.z1.dtype).eps)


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
    result = _estimate(key, sketch, as_operator(sketch, a))
    check_solution(result.z2, sketch, a)
    return result


@jit_if_traceable()
def _estimate(key: PRNGKeyArray, sketch: Sketch, a: Operator) -> Distortion:
    return estimate(a.sketched_by(sketch), yardstick_for(key, a))
