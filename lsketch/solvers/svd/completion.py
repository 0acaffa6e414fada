"""The SVD of a matrix that was seen only through a pair of wide CountSketches.

Take S and R with orthonormal rows, `B = S A`, `C = A R'` and the core `K = S A R'`. They fix all of
A but the block that both sketches miss. That block is estimated as in `C K^+ B`, from the top
directions of K. docs/explanation/method.md has the formulas.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from lsketch.backend.arrays import matmul, noise_level, reciprocal, with_fixed_signs
from lsketch.backend.basis import column_basis, truncated_svd
from lsketch.operators.base import Operator
from lsketch.sketches.sparse import SparseSketch
from lsketch.solvers.svd.factors import LowRank
from lsketch.subspace.starts import top_directions
from lsketch.subspace.step import project, row_basis

_DIRECTIONS_PER_RANK = 2
_LEAST_VISIBILITY = 1 / 8  # of the share of a direction that random sketches would keep


class _Side(NamedTuple):
    """What C holds beyond the core. For B, all is transposed."""

    rest: Float[Array, "n columns"]
    """`C - S' K`."""
    along: Float[Array, "n count"]
    """The rest, along each of the core's directions."""
    energy: Float[Array, " count"]
    """The squared norm of each of those."""
    signal: Float[Array, " count"]
    """The share of that energy which is above the noise."""


class _Products(NamedTuple):
    shape: tuple[int, int]
    times: Callable[[Array], Array]
    adjoint_times: Callable[[Array], Array]


class _Completed(Operator):
    """The estimate of A, whose source is its two `_Products`."""

    def times(self, x: Array) -> Array:
        return self.source.times(x)

    def adjoint_times(self, y: Array) -> Array:
        return self.source.adjoint_times(y)


@jax.jit(static_argnames="rank")
def complete(
    left: SparseSketch,
    right: SparseSketch,
    columns: Float[Array, "n columns"],
    rows: Float[Array, "rows d"],
    rank: int,
) -> LowRank:
    """The top `rank` triplets of the estimate of A, from `A R'` and `S A`. It is never formed."""
    # In this unit, squares stay within the range of the dtype.
    tiny = jnp.finfo(rows.dtype).tiny
    largest = jnp.maximum(jnp.abs(columns).max(), jnp.abs(rows).max())
    unit = lax.stop_gradient(jnp.clip(largest, tiny, 1 / tiny))
    left, rows = _with_unit_rows(left, rows / unit)
    right, transposed = _with_unit_rows(right, columns.T / unit)
    columns = transposed.T

    core = left.apply(columns)
    count = min(_DIRECTIONS_PER_RANK * rank, *left.shape, *right.shape)
    basis = top_directions(core, count).vectors
    u, s, vt = truncated_svd(matmul(core, basis), count)
    v = matmul(basis, vt.T)
    tall = _beyond_core(left, columns, core, v)
    wide = _beyond_core(right, rows.T, core.T, u)
    weights = _inverse_weights(s, tall, wide, _random_share(left) * _random_share(right))
    unseen = tall.along * weights[None, :]

    def a_times(x: Array) -> Array:
        seen = _spread(left, matmul(rows, x)) + matmul(tall.rest, right.apply(x))
        return seen + matmul(unseen, matmul(wide.along.T, x))

    def times_a(y: Array) -> Array:
        seen = matmul(left.apply(y.T).T, rows) + _spread(right, matmul(y, tall.rest).T).T
        return seen + matmul(matmul(y, unseen), wide.along.T)

    products = _Products((len(columns), rows.shape[1]), a_times, lambda y: times_a(y.T).T)
    estimate = _Completed(products, rows.dtype)
    basis = row_basis(estimate, column_basis(matmul(columns, v)).vectors)
    u, s, vt = with_fixed_signs(project(estimate, basis, rank=rank).top(rank))
    return LowRank(u, unit * s, vt)


def _with_unit_rows(sketch: SparseSketch, product: Array) -> tuple[SparseSketch, Array]:
    """The sketch with orthonormal rows, and its product. Buckets are orthogonal already."""
    positions = sketch.positions[0]
    values = sketch.values[0].astype(product.dtype)
    squares = jax.ops.segment_sum(values**2, positions, sketch.size)
    scales = lax.rsqrt(jnp.where(squares > 0, squares, 1))
    return sketch.replace(values=(values * scales[positions])[None]), product * scales[:, None]


def _spread(sketch: SparseSketch, x: Float[Array, "size m"]) -> Float[Array, "n m"]:
    """`S' x`."""
    return sketch.values[0][:, None] * x[sketch.positions[0]]


def _random_share(sketch: SparseSketch) -> float:
    """The share of a vector's norm that a random sketch of this shape keeps."""
    size, n = sketch.shape
    return math.sqrt(min(size / n, 1))


def _beyond_core(sketch: SparseSketch, sketched: Array, core: Array, directions: Array) -> _Side:
    rest = sketched - _spread(sketch, core)
    along = matmul(rest, directions)
    energy = (along**2).sum(axis=0)
    # The directions that are left out show how much noise each of the others holds.
    left_out = max(directions.shape[0] - directions.shape[1], 1)
    noise = ((rest - matmul(along, directions.T)) ** 2).sum() / left_out
    signal = 1 - noise * reciprocal(energy, cutoff=jnp.finfo(energy.dtype).eps ** 2)
    return _Side(rest, along, energy, jnp.maximum(signal, 0))


def _inverse_weights(s: Array, tall: _Side, wide: _Side, random_share: float) -> Array:
    """`1 / s` for the core's pseudo-inverse: less for a noisy direction, zero for an unsafe one."""
    # A direction that is far stronger in B and C than in the core is an accident of cancellation.
    # Dividing by its singular value would blow it up.
    least = _LEAST_VISIBILITY * random_share
    is_visible = s**4 > least**2 * (tall.energy + s**2) * (wide.energy + s**2)
    inverse = reciprocal(s, cutoff=jnp.maximum(noise_level(s), jnp.finfo(s.dtype).eps))
    return jnp.where(is_visible, tall.signal * wide.signal * inverse, 0)
