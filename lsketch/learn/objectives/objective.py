"""What the greedy placement and the position search need to know about a problem.

Both make moves. A move takes a row out of its bucket, and adds it to a bucket j with a new value t.
Its gain is the fall in the loss, and a curve gives that gain as a function of t.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from lsketch.learn.training.sharding import Axes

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
        with the value t. Both t and the gains have the shape (block, size).
        """

    def propose(
        self, curves: Any, values: Float[Array, " block"], axes: Axes
    ) -> Float[Array, "block size"]:
        """The most promising new value for each row and bucket.

        `curves` has a leading axis of matrices, and `values` are the rows' present values.
        """


def total_gains(curves: Any, values: Float[Array, "block size"]) -> Float[Array, "block size"]:
    """The gains for `values`, added up over curves with a leading axis of matrices."""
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
