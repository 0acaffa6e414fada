"""One step of Frequent Directions: a full buffer is reduced to fewer rows.

The step multiplies the buffer from the left by a matrix `mixing`, whose rows are orthogonal and of
norm at most one. So no direction gains energy, however inexactly those rows were found. The
exception is "space_saving", which moves energy from one direction to another.

"lazy_fd" first tries one subspace iteration. Failing that, and for the other variants, `mixing`
comes from the eigenvectors of the Gram matrix, or from an SVD if delta is lost in that matrix's
rounding error. `shrink.py` defines energy and delta.
"""

import jax.numpy as jnp
import jax.scipy.linalg
from jaxtyping import Array, Bool, Float

from lsketch.backend.arrays import matmul, noise_level, reciprocal
from lsketch.backend.control import cond
from lsketch.backend.lapack import finite_or_zero, guarded_svd
from lsketch.stream.shrink import Rule

# A Gram matrix is trusted for eigenvalues above this many times eps times its norm.
_GRAM_MARGIN = 128
_SQUARINGS = 2  # each tightens the bound of `_above_top_eigenvalue`
_LEAST_PIVOT = 0.5  # with a smaller Cholesky pivot, `mixing` would not be orthonormal to rounding

Reduced = tuple[Float[Array, "kept width"], Float[Array, ""]]


def reduce_rows(rows: Float[Array, "capacity width"], rule: Rule) -> Reduced:
    """Returns the rows that are kept, and the square root of the step's delta."""
    scale = jnp.abs(rows).max()
    unit_rows = rows * reciprocal(scale)  # keeps the squares in range
    gram, is_finite = finite_or_zero(matmul(unit_rows, unit_rows.T))
    margin = _GRAM_MARGIN * jnp.finfo(rows.dtype).eps

    def by_svd() -> tuple[Array, Array]:
        # On a wide matrix LAPACK is fastest through the transpose.
        _, s, axes = guarded_svd(unit_rows.T)
        missing = len(rows) - len(s)
        s = jnp.where(s > noise_level(s), s, 0)
        return jnp.pad(s**2, (0, missing)), jnp.pad(axes, ((0, missing), (0, 0)))

    def exactly() -> tuple[Array, Array]:
        if rule.kept >= rows.shape[1]:  # no direction has to go
            squares, axes = by_svd()
            return _shrink(squares, axes, rule)
        squares, axes = jnp.linalg.eigh(gram, symmetrize_input=False)
        squares = jnp.maximum(squares[::-1], 0)  # the largest first
        axes = axes[:, ::-1].T
        is_resolved = squares[rule.kept] > margin * squares[0]
        squares, axes = cond(is_resolved, lambda: (squares, axes), by_svd)
        return _shrink(squares, axes, rule)

    if rule.method == "lazy_fd":
        mixing, delta, is_enough = _follow_subspace(gram, rule, margin)
        mixing, delta = cond(is_enough, lambda: (mixing, delta), exactly)
    else:
        mixing, delta = exactly()
    return matmul(mixing, rows), jnp.where(is_finite, scale * jnp.sqrt(delta), jnp.nan)


def _shrink(squares: Array, axes: Array, rule: Rule) -> tuple[Float[Array, "kept capacity"], Array]:
    """The step's `mixing` and its delta.

    `squares` are the buffer's squared singular values, and the rows of `axes` its left singular
    vectors.
    """
    if rule.method == "space_saving":
        # The weakest direction takes over the energy of the next, unless it is only rounding error.
        weakest, moved = squares[-1], squares[-2]
        is_signal = weakest > jnp.finfo(squares.dtype).eps * squares[0]
        last = jnp.where(is_signal, axes[-1] * jnp.sqrt(1 + moved * reciprocal(weakest)), axes[-2])
        return axes[:-1].at[-1].set(last), jnp.where(is_signal, moved, weakest)
    shrunk, delta = rule.shrink(squares)
    factors = jnp.sqrt(shrunk * reciprocal(squares[: rule.kept]))
    return factors[:, None] * axes[: rule.kept], delta


def _follow_subspace(
    gram: Array, rule: Rule, margin: float
) -> tuple[Array, Array, Bool[Array, ""]]:
    """A step with no eigendecomposition: one subspace iteration from the rows kept last time.

    Returns `mixing`, an upper bound on delta, and whether the step is acceptable. For that, delta
    must be below the energy of each kept row, and the dropped energy at least `strength * delta`,
    so that the guarantee holds with no shrinking.
    """
    images = gram[: rule.kept]
    images *= reciprocal(jnp.linalg.norm(images, axis=1, keepdims=True))
    lower = jnp.linalg.cholesky(matmul(images, images.T), symmetrize_input=False)
    mixing = jax.scipy.linalg.solve_triangular(lower, images, lower=True)
    energies = (matmul(mixing, gram) * mixing).sum(axis=1)
    # The projector nearly annihilates the long rows, so their rounding stays out of `dropped`.
    outside = jnp.eye(len(gram), dtype=gram.dtype) - matmul(mixing.T, mixing)
    dropped = matmul(matmul(outside, gram), outside)
    noise = margin * (outside**2 * jnp.diagonal(gram)[None, :]).sum()
    delta = _above_top_eigenvalue(dropped) + noise / _GRAM_MARGIN
    is_enough = (
        (jnp.diagonal(lower).min() > _LEAST_PIVOT)
        & (delta > noise)
        & (delta <= energies.min())
        & (rule.strength * delta <= jnp.trace(dropped))
    )
    return mixing, delta, is_enough


def _above_top_eigenvalue(gram: Array) -> Float[Array, ""]:
    """An upper bound on the top eigenvalue that takes only products: the Schatten 8-norm."""
    scale = jnp.linalg.norm(gram)
    power = gram * reciprocal(scale)
    for _ in range(_SQUARINGS):
        power = matmul(power, power)
    return scale * jnp.linalg.norm(power) ** (0.5**_SQUARINGS)
