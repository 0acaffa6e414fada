"""The exact gain in `bound_loss` of moving one non-zero. Derived in docs/explanation/learning.md.

A move takes row a, with value v, out of bucket i, and adds it to bucket j with value t. The bucket
sums W become `W + outer(d, a)`, with `d = t e_j - v e_i`, and the loss falls by

    (|x|^2 d'Hd - |b|^2 d'Kd + 2 g d'f) / (|b|^2 d'Hd + g^2),    g = 1 + d'c.

Here `a = c W + b` and `target = C W + R` are least-squares fits, `x = R a`, `f = C'x`, `K = C'C`
and H is the inverse of `W W'`. The numerator and the denominator are quadratics in t, whose
coefficients come from matrix products, for a block of rows and every j at once.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from lsketch.backend.arrays import matmul
from lsketch.learn.data.compression import Compressed
from lsketch.learn.objectives.fit import Fit, Span, fit_target, span_of
from lsketch.learn.objectives.objective import Moves, Quadratic, evaluate
from lsketch.learn.training.sharding import Axes, mean_over

_MAX_VALUE = 3.0  # bounds a proposed value, in units of the root mean square of its bucket's values


class GainCurves(NamedTuple):
    """The fall in one matrix's loss, for each row and new bucket, as a function of the value."""

    numerator: Quadratic
    denominator: Quadratic

    def at(self, t: Float[Array, "block size"]) -> Float[Array, "block size"]:
        """The gains for the values `t`."""
        return evaluate(self.numerator, t) / evaluate(self.denominator, t)


class _Solved(NamedTuple):
    """The result of `Bound.fit` for one matrix."""

    span: Span
    fit: Fit
    loss: Float[Array, ""]


@dataclasses.dataclass(frozen=True)
class Bound:
    """`bound_loss` as an `Objective`, which documents the methods."""

    rank: int
    ignores_bucket_scale = True

    def targets(self, data: Compressed, batch: Array, weights: Array) -> Array:
        """For each matrix, its top `rank` singular values as a weighted diagonal matrix."""
        return jax.vmap(jnp.diag)(jnp.sqrt(weights)[:, None] * data.spectrum[batch, : self.rank])

    def fit(self, buckets: Array, target: Array) -> _Solved:
        """Projects the target on the rows of `buckets`."""
        span = span_of(buckets)
        fit = fit_target(span, target)
        return _Solved(span, fit, fit.loss)

    def curves(self, fit: _Solved, rows: Array, positions: Array, values: Array) -> GainCurves:
        """The gains of all moves, as quotients of quadratics in the value."""
        return gain_curves(fit.span, fit.fit, rows, positions, values)

    def propose(self, curves: GainCurves, values: Array, axes: Axes) -> Array:
        """The best values, in closed form."""
        return best_values(curves, _MAX_VALUE, axes)


def gain_curves(
    span: Span,
    fit: Fit,
    rows: Float[Array, "block width"],
    positions: Int[Array, " block"],
    values: Float[Array, " block"],
) -> GainCurves:
    """Scores every move of each of `rows`, which now stand at `positions` with `values`.

    The letters are those of the formula in the module's docstring. A digit gives the power of t:
    `d'Hd` is `h0 + h1 t + h2 t^2`.
    """
    basis = span.basis[:, : rows.shape[1]]
    coordinates = matmul(rows, basis.T)
    c = matmul(coordinates, span.inverse.T)
    b_squared = _squared_norms(rows - matmul(coordinates, basis)) + _squared_norms(span.ridge * c)
    x = matmul(rows, fit.residual.T)
    x_squared = _squared_norms(x)
    f = matmul(x, fit.coefficients)
    moves = Moves(positions, values)
    h0, h1, h2 = moves.quadratic(matmul(span.inverse, span.inverse.T))
    k0, k1, k2 = moves.quadratic(matmul(fit.coefficients.T, fit.coefficients))
    c0, _, _ = moves.linear(c)
    g0 = 1 + c0
    f0, _, _ = moves.linear(f)
    return GainCurves(
        numerator=(
            x_squared * h0 - b_squared * k0 + 2 * g0 * f0,
            x_squared * h1 - b_squared * k1 + 2 * (g0 * f + c * f0),
            x_squared * h2 - b_squared * k2 + 2 * c * f,
        ),
        denominator=(b_squared * h0 + g0**2, b_squared * h1 + 2 * g0 * c, b_squared * h2 + c**2),
    )


def best_values(curves: GainCurves, limit: float, axes: Axes = ()) -> Float[Array, "block size"]:
    """The value, at most `limit` in size, that roughly maximises the sum of all matrices' curves.

    Each curve is `gain(0) + (p t + q t^2) / (1 + r t + s t^2)`. With p, q, r and s averaged over
    the matrices the maximum has a closed form, which is exact for a single matrix.
    """
    n0, n1, n2 = curves.numerator
    d0, d1, d2 = curves.denominator
    at_zero = n0 / d0
    terms = n1 - at_zero * d1, n2 - at_zero * d2, d1, d2
    p, q, r, s = mean_over(axes, [(term / d0).mean(axis=0) for term in terms])
    root = jnp.sqrt(jnp.maximum(q**2 - p * (q * r - p * s), 0))
    # These are two forms of the same root. The sign of q picks the one without cancellation, which
    # matters in an empty bucket.
    best = jnp.where(q > 0, (root + q) / (p * s - q * r), p / (root - q))
    return jnp.clip(jnp.nan_to_num(best, nan=limit), -limit, limit)


def _squared_norms(rows: Array) -> Array:
    return (rows**2).sum(axis=1, keepdims=True)
