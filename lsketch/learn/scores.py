"""Scores of moves, by which the greedy placement and the position search choose among them.

A move takes row a, with value v, out of bucket i, and adds it to bucket j with value t. Its gain is
the fall in the loss, and a curve gives that gain as a function of t. An `Objective` is a loss whose
curves have a closed form. `Bound` is the one for `bound_loss`: the bucket sums W become
`W + outer(d, a)`, with `d = t e_j - v e_i`, and the loss falls by

    (|x|^2 d'Hd - |b|^2 d'Kd + 2 g d'f) / (|b|^2 d'Hd + g^2),    g = 1 + d'c.

Here `a = c W + b` and `target = C W + R` are least-squares fits, `x = R a`, `f = C'x`, `K = C'C`
and H is the inverse of `W W'`. The numerator and the denominator are quadratics in t, whose
coefficients come from matrix products, for a block of rows and every j at once.
docs/explanation/learning.md derives the formula.
"""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from lsketch.backend.arrays import matmul
from lsketch.learn.compression import Compressed
from lsketch.learn.losses import RowSpaceFit, fit_target, span_of
from lsketch.learn.sharding import Axes, mean_over

_MAX_VALUE = 3.0  # bounds a proposed value, in units of the root mean square of its bucket's values

Quadratic = tuple[Array, Array, Array]
"""The coefficients of 1, t and t^2, which broadcast to (..., block, size)."""


class Objective(Protocol):
    """A loss of the bucket sums `sketch @ rows`, with a closed form for moving one non-zero.

    It must be hashable, since compiled code is kept for each objective.
    """

    @property
    def ignores_bucket_scale(self) -> bool:
        """Whether the loss stays the same when all values of a bucket are multiplied."""

    def targets(self, data: Any, batch: Int[Array, " batch"], weights: Array) -> Any:
        """The `target` for `fit` of each matrix in `batch`, scaled to weight its loss as given."""

    def fit(self, buckets: Float[Array, "size width"], target: Any) -> Any:
        """Solves one sketched problem. The result is a pytree with the field `loss`."""

    def curves(self, fit: Any, rows: Array, positions: Array, values: Array) -> Any:
        """The curves of one matrix's block of `rows`, which are at `positions` with `values`.

        The result is a pytree. Its method `at(t)` gives the gain of moving each row to each bucket
        with the value t. The gains have the shape (block, size), to which t broadcasts.
        """

    def propose(
        self, curves: Any, values: Float[Array, " block"], axes: Axes
    ) -> Float[Array, "block size"]:
        """The most promising new value for each row and bucket.

        `curves` has a leading axis of matrices, and `values` are the rows' present values.
        """


class GainCurves(NamedTuple):
    """The fall in one matrix's loss, for each row and new bucket, as a function of the value."""

    numerator: Quadratic
    denominator: Quadratic

    def at(self, t: Float[Array, "..."]) -> Float[Array, "block size"]:
        """The gains for the values `t`."""
        return evaluate(self.numerator, t) / evaluate(self.denominator, t)


@dataclasses.dataclass(frozen=True)
class Bound:
    """`bound_loss` as an `Objective`, which documents the methods."""

    rank: int
    ignores_bucket_scale = True

    def targets(self, data: Compressed, batch: Array, weights: Array) -> Array:
        """For each matrix, its top `rank` singular values as a weighted diagonal matrix."""
        return jax.vmap(jnp.diag)(jnp.sqrt(weights)[:, None] * data.spectrum[batch, : self.rank])

    def fit(self, buckets: Array, target: Array) -> RowSpaceFit:
        """Projects the target on the rows of `buckets`."""
        return fit_target(span_of(buckets), target)

    def curves(
        self,
        fit: RowSpaceFit,
        rows: Float[Array, "block width"],
        positions: Int[Array, " block"],
        values: Float[Array, " block"],
    ) -> GainCurves:
        """Scores every move of each of `rows`, which now stand at `positions` with `values`.

        The letters are those of the formula in the module's docstring. A digit gives the power of
        t: `d'Hd` is `h0 + h1 t + h2 t^2`.
        """
        span = fit.span
        basis = span.basis[:, : rows.shape[1]]
        coordinates = matmul(rows, basis.T)
        c = matmul(coordinates, span.inverse.T)
        b = rows - matmul(coordinates, basis)
        b_squared = _squared_norms(b) + _squared_norms(span.ridge * c)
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
            denominator=(
                b_squared * h0 + g0**2,
                b_squared * h1 + 2 * g0 * c,
                b_squared * h2 + c**2,
            ),
        )

    def propose(self, curves: GainCurves, values: Array, axes: Axes) -> Array:
        """The best values, in closed form."""
        return best_values(curves, _MAX_VALUE, axes)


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


def total_gains(curves: Any, values: Float[Array, "block _"]) -> Float[Array, "block size"]:
    """The gains for `values`, which broadcast, added up over the matrices of `curves`."""
    return jax.vmap(lambda curve: curve.at(values))(curves).sum(axis=0)


class Moves(NamedTuple):
    """The vectors `d = t e_j - v e_i`, for a block of rows now in buckets i with values v.

    A move to bucket j, with the value t, adds d to the row's column of the sketch.
    """

    positions: Int[Array, " block"]
    values: Float[Array, " block"]

    def linear(self, table: Float[Array, "block size"]) -> Quadratic:
        """`d'c` as a polynomial in t, where c is the row of `table` for each row of the block."""
        old = jnp.take_along_axis(table, self.positions[:, None], axis=1)
        return -self.values[:, None] * old, table, jnp.zeros((1, 1), table.dtype)

    def quadratic(self, gram: Float[Array, "size size"]) -> Quadratic:
        """`d' gram d` as a polynomial in t, for a symmetric matrix `gram`."""
        v = self.values[:, None]
        diagonal = jnp.diagonal(gram)
        return v**2 * diagonal[self.positions, None], -2 * v * gram[self.positions], diagonal[None]


def evaluate(quadratic: Quadratic, t: Array) -> Array:
    """The value at `t`."""
    constant, linear, square = quadratic
    return constant + t * (linear + t * square)


def _squared_norms(rows: Array) -> Array:
    return (rows**2).sum(axis=1, keepdims=True)
