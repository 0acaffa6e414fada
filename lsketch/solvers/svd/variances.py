"""Top singular values to a tolerance on each, for a matrix that is multiplied from Python.

`low_rank_each` aims at the Frobenius error, which a long tail dominates. PCA reports each variance.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lsketch.core.compiling import jit_quickly
from lsketch.core.linalg.basis import truncated_svd
from lsketch.core.linalg.lapack import Factors, noise_level, reciprocal
from lsketch.core.products import Implicit, matmul
from lsketch.solvers.svd.estimate import gains_from_residuals

_ROUNDS_ON_THE_SKETCH = 3
_SAFETY = 2  # the estimate can be this many times too low on a flat spectrum
_ROUNDING = 16  # of a product, in units of eps times the top singular value


class Refined(NamedTuple):
    """Singular triplets of A, from the SVD of `U' A` for an orthonormal U."""

    u: Float[np.ndarray, "n rank"]
    s: Float[np.ndarray, " rank"]
    """Never above the true values."""
    vt: Float[np.ndarray, "rank d"]
    shortfall: float
    """An estimate of the largest share that a squared singular value lacks."""
    iterations: int


class _Basis(NamedTuple):
    vectors: Float[Array, "d width"]
    earlier: Float[Array, "d width"]
    """What the last step turned into each of these vectors."""


def start_from(sketched: Implicit, guess: Float[Array, "d width"]) -> Float[Array, "d width"]:
    """Turns random vectors towards the top right singular vectors of a sketched matrix."""
    spans_all_rows = sketched.shape[0] <= guess.shape[1]
    for _ in range(1 if spans_all_rows else _ROUNDS_ON_THE_SKETCH):
        left = np.asarray(sketched.times(guess))
        guess = _svd(sketched.T.times(left / (np.abs(left).max() or 1)))[0]
    return guess


def refine_variances(
    a: Implicit, start: Float[Array, "d width"], rank: int, tolerance: float, most: int
) -> Refined:
    """Iterates from orthonormal vectors, at most `most` times, with two products each time.

    This is subspace iteration with a shift and momentum, which converges as Chebyshev's does (Xu
    et al., "Accelerated Stochastic Power Iteration", 2018).
    """
    basis, iterations = _Basis(start, jnp.zeros_like(start)), 0
    while True:
        u, s, turn = _svd(a.times(basis.vectors))
        images = a.T.times(u)
        iterations += 1
        shortfall = float(jit_quickly(_shortfall, "rank")(basis, s, turn, images, rank=rank))
        if not shortfall > tolerance or iterations == most:
            break
        moved, sources = jit_quickly(_step)(basis, s, turn, images)
        vectors, lengths, mixing = _svd(moved)
        basis = _Basis(vectors, jit_quickly(_mixed_alike)(sources, lengths, mixing))
    right, values, mixed = jax.device_get(_svd(images))
    left = np.asarray(u) @ mixed[:rank].T
    return Refined(left, values[:rank], right.T[:rank], shortfall, iterations)


def _svd(x: Any) -> Factors:
    """One program for each of the two heights: compiling takes longer than the solve."""
    return jit_quickly(_thin_svd)(x)


def _thin_svd(x: Array) -> Factors:
    return truncated_svd(x, x.shape[1])


def _shortfall(basis: _Basis, s: Array, turn: Array, images: Array, rank: int) -> Array:
    """With `A v = s u`, the image `A' u` shows each triplet's residual, and gains that much."""
    scale = reciprocal(s[0])
    squares = (scale * s) ** 2
    residuals = ((scale * (images - matmul(basis.vectors, turn.T * s[None, :]))) ** 2).sum(axis=0)
    residuals = jnp.maximum(residuals - (_ROUNDING * jnp.finfo(s.dtype).eps) ** 2, 0)
    squares += residuals
    # Each product shrinks a residual by the ratio of the weakest square to the triplet's own.
    to_come = gains_from_residuals(squares, residuals * squares[-1] * reciprocal(squares))
    return _SAFETY * (to_come * reciprocal(squares))[:rank].max()


def _step(basis: _Basis, s: Array, turn: Array, images: Array) -> tuple[Array, Array]:
    """`(A'A - c) v - (c / 2)^2 earlier`, where c is half of the weakest square, and each v.

    Both are divided by v's own square, which keeps the columns near unit length.
    """
    scale = reciprocal(s[0])
    s, images = (scale * s)[None, :], scale * images
    v, earlier = matmul(basis.vectors, turn.T), matmul(basis.earlier, turn.T)
    c, weights = s[0, -1] ** 2 / 2, reciprocal(s**2, cutoff=jnp.finfo(s.dtype).eps ** 2)
    return weights * (s * images - c * v - (c / 2) ** 2 * earlier), weights * v


def _mixed_alike(sources: Array, s: Array, vt: Array) -> Array:
    """The combinations of `sources` that made a matrix with this SVD orthonormal."""
    return matmul(sources, vt.T * reciprocal(s, cutoff=noise_level(s))[None, :])
