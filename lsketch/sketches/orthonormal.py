"""Sketches with orthonormal rows, fitted to the one matrix that they will sketch."""

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from lsketch.core.checks import check_count, check_key
from lsketch.core.matrices import Matrix, as_matrix, check_finite, working_dtype
from lsketch.operators.base import Operator
from lsketch.operators.on_device import jit_if_traceable, on_device
from lsketch.sketches.base import DenseSketch
from lsketch.sketches.random import gaussian_sketch
from lsketch.subspace.iteration import iterate, row_basis


def orthonormal_sketch(
    key: PRNGKeyArray, a: Matrix, *, size: int, power_iterations: int = 0
) -> DenseSketch:
    """A sketch (size, n) whose rows are an orthonormal basis for `a @ R`, with R Gaussian.

    This is the non-oblivious random projection. With power iterations, its rows come to span the
    top left singular vectors of `a`, as in a randomised SVD. A sketch with orthonormal rows never
    overstates the cost of a projection, so `certify` has a tighter bound for it (section 5 of
    [Chowdhury, Yang and Drineas](https://arxiv.org/abs/1705.10102)).

    Args:
        key: A JAX random key.
        a: A real matrix of shape (n, d), dense or sparse.
        size: The number of rows. Those beyond `min(n, d)` are zero.
        power_iterations: How often to multiply the basis by `a @ a.T`. Each reads `a` twice more.
    """
    check_key(key)
    size = check_count("size", size)
    a = as_matrix(a, "a")
    power_iterations = check_count("power_iterations", power_iterations, minimum=0)
    check_finite(a, "a")
    dtype = working_dtype(a.dtype)
    mixing = gaussian_sketch(key, min(size, *a.shape), a.shape[1], dtype=dtype).matrix.T
    basis = _column_space(mixing, on_device(a, dtype), power_iterations=power_iterations)
    check_finite(basis, f"The product with a, in {basis.dtype},")
    return DenseSketch(jnp.pad(basis.T, ((0, size - basis.shape[1]), (0, 0))))


@jit_if_traceable("power_iterations")
def _column_space(mixing: Array, a: Operator, power_iterations: int) -> Array:
    return jnp.asarray(iterate(a.T, row_basis(a.T, mixing), power_iterations).vectors)
