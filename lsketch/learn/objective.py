"""What the greedy placement and the position search need to know about a problem."""

from typing import Any, Protocol

import jax
from jaxtyping import Array, Float, Int


class Objective(Protocol):
    """A loss of the bucket sums `sketch @ rows`, with a closed form for moving one non-zero.

    It must be hashable, since compiled code is kept for each objective.
    """

    @property
    def ignores_bucket_scale(self) -> bool:
        """Whether the loss stays the same when all values of a bucket are multiplied."""

    def targets(self, data: Any, batch: Int[Array, " batch"], weights: Array) -> Any:
        """What `fit` needs of each of these matrices, so that its loss comes out weighted."""

    def fit(self, buckets: Float[Array, "size width"], target: Any) -> Any:
        """Solves one sketched problem. The result is a pytree with the field `loss`."""

    def curves(self, fit: Any, rows: Array, positions: Array, values: Array) -> Any:
        """For one matrix and a block of its rows, now at `positions` with `values`: a pytree.

        Its method `at(t)` gives how much the loss falls if a row moves to a bucket with the value
        t. Both t and the result have the shape (block, size).
        """

    def propose(self, curves: Any, values: Float[Array, " block"]) -> Float[Array, "block size"]:
        """The most promising value for each row and bucket, given the curves of all matrices."""


def total_gains(curves: Any, values: Float[Array, "block size"]) -> Float[Array, "block size"]:
    """The gains for `values`, added up over curves with a leading axis of matrices."""
    return jax.vmap(lambda curve: curve.at(values))(curves).sum(axis=0)
