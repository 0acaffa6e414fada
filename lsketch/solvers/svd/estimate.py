"""How far a truncated SVD is from the best one, judged from the product that made it.

A few Gaussian probes G ride along in the dense product `A V`. With V's part taken out, `A G` is
a sample of the residual. Its part along each left vector shows what more iterations would gain.
docs/explanation/method.md has the derivation and the limits.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from lsketch.core.linalg.basis import Basis, truncated_svd
from lsketch.core.linalg.lapack import Factors, reciprocal
from lsketch.core.products import matmul

PROBES = 8
_CALIBRATION = 1.5  # the gain of one step falls short of the gain of all, by about this factor
_LEAK = 32  # of a singular value into its own residual, in units of eps
_ROUNDING = 4  # of the whole matrix, in units of eps


class Estimate(NamedTuple):
    """Estimates for a rank-k result X of a matrix A, whose best rank-k approximation is A_k."""

    excess: Float[Array, ""]
    """`|A - X|_F / |A - A_k|_F - 1`. What lies within the rounding of A counts as zero."""
    error: Float[Array, ""]
    """`|A - X|_F`."""
    shortfall: Float[Array, ""]
    """The share of the squared error that one more product with A would remove."""


class Projection(NamedTuple):
    """The SVD of `A V V'` for a basis V, and a sample of what it leaves of A."""

    u: Float[Array, "n width"]
    s: Float[Array, " width"]
    vt: Float[Array, "width d"]
    along: Float[Array, "width probes"]
    """The sample's coordinates along `u`."""
    across: Float[Array, "n probes"]
    """The rest of the sample."""

    def top(self, rank: int) -> Factors:
        """The truncated SVD."""
        return self.u[:, :rank], self.s[:rank], self.vt[:rank]


def project(
    a_times: Callable[[Array], Array], rows: Basis, probes: Float[Array, "d probes"]
) -> Projection:
    """Projects the rows of A on a basis, with one product. `probes` are standard normal."""
    span = rows.vectors * rows.in_span[None, :]
    outside = probes - matmul(span, matmul(span.T, probes))
    product = a_times(jnp.hstack([span, outside]))
    width = span.shape[1]
    u, s, rotation = truncated_svd(product[:, :width], min(width, len(product)))
    along = matmul(u.T, product[:, width:])
    across = product[:, width:] - matmul(u, along)
    return Projection(u, s, matmul(rotation, rows.vectors.T), along, across)


def estimate_error(projection: Projection, rank: int) -> Estimate:
    """Judges the top `rank` triplets of a projection. The result is NaN if the matrix has one."""
    # In these units no square overflows.
    unit = jnp.maximum(projection.s[0], jnp.abs(projection.across).max())
    scale = reciprocal(unit)
    squares = (scale * projection.s) ** 2
    across = scale * projection.across
    residuals = ((scale * projection.along) ** 2).mean(axis=1)
    gram = matmul(across.T, across)
    squared_error = squares[rank:].sum() + residuals.sum() + jnp.diagonal(gram).mean()

    eps = jnp.finfo(squares.dtype).eps
    residuals = jnp.maximum(residuals - (_LEAK * eps) ** 2 * squares, 0)
    gains = gains_from_residuals(squares, residuals)[:rank]
    # A triplet that was dropped may, with its residual, outgrow the weakest one that was kept.
    overtaking = jnp.maximum(squares[rank:] + residuals[rank:] - squares[rank - 1], 0)
    unseen = overtaking.sum() + _gain_outside(gram, squares[:rank])

    rounding = (_ROUNDING * eps) ** 2 * jnp.maximum(squares.sum(), 1)

    def share_of_error(gain: Array) -> Array:
        return jnp.maximum(gain - rounding, 0) / (squared_error + rounding)

    return Estimate(
        excess=_CALIBRATION * share_of_error(gains.sum() + unseen) / 2,
        error=unit * jnp.sqrt(squared_error),
        shortfall=share_of_error(residuals[:rank].sum() + unseen),
    )


def gains_from_residuals(squares: Array, residuals: Array) -> Array:
    """How much each squared singular value can still grow, given its triplet's squared residual.

    A triplet and its residual span a plane, in which the best direction has a closed form. The
    residual is taken to be as strong as the weakest triplet, so a flat spectrum counts more.
    """
    gaps = squares - squares[-1]
    return (jnp.sqrt(gaps**2 + 4 * squares * residuals) - gaps) / 2


def _gain_outside(gram: Float[Array, "probes probes"], squares: Float[Array, " rank"]) -> Array:
    """The gain from strong directions that the result misses wholly, such as rows that came alive.

    The diagonal estimates the sum of the residual's squared singular values, and the other entries
    that of their fourth powers. The ratio is at most the largest square.
    """
    count = len(gram)
    total = jnp.diagonal(gram).mean()
    others = gram - jnp.diag(jnp.diagonal(gram))
    strength = (others**2).sum() / (count * (count - 1)) * reciprocal(total)
    # Only half of it counts, or chance would raise false alarms on a flat spectrum.
    return jnp.minimum(jnp.maximum(strength / 2 - squares, 0).sum(), total)
