"""The truncated SVD of a matrix A from `S A` and `A R'`, for a pair of wide CountSketches.

Scale S and R to have orthonormal rows. With the *core* `K = S A R'`, and the *remainders*
`C = A R' - S' K` and `B = S A - K R`,

    A = S' (S A) + C R + (I - S'S) A (I - R'R).

Only the last term is unknown. It is estimated as `C K^+ B`, where the pseudo-inverse keeps the top
triplets of K and damps the noisy ones. One round of subspace iteration then factors the sum.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from lsketch.backend.arrays import matmul, noise_level, reciprocal, with_fixed_signs
from lsketch.backend.on_jax import column_basis, truncated_svd
from lsketch.operators.base import Operator
from lsketch.sketches.sparse import SparseSketch
from lsketch.solvers.results import LowRank
from lsketch.subspace.iteration import project, row_basis, top_directions

_DIRECTIONS_PER_RANK = 2  # The pseudo-inverse keeps this many times `rank` triplets of the core.
# A direction is dropped if the core keeps less of it than this times what random sketches would.
_LEAST_VISIBILITY = 1 / 8


class _Remainder(NamedTuple):
    """One remainder, and its parts along the core's singular vectors. For B, all is transposed."""

    remainder: Float[Array, "n columns"]
    """`C = A R' - S' K`."""
    along: Float[Array, "n count"]
    """`C v`, for each right singular vector v of the core that is kept."""
    energy: Float[Array, " count"]
    """`|C v|^2`, for each v."""
    signal: Float[Array, " count"]
    """The share of that energy which is above the noise."""


class _Products(NamedTuple):
    """A matrix that is given only by its shape and its two products."""

    shape: tuple[int, int]
    times: Callable[[Array], Array]
    adjoint_times: Callable[[Array], Array]


class _Estimated(Operator):
    """The estimate of A, whose source is its two `_Products`."""

    def times(self, x: Array) -> Array:
        return self.source.times(x)

    def adjoint_times(self, y: Array) -> Array:
        return self.source.adjoint_times(y)


@jax.jit(static_argnames="rank")
def solve_pair(
    left: SparseSketch,
    right: SparseSketch,
    columns: Float[Array, "n columns"],
    rows: Float[Array, "rows d"],
    rank: int,
) -> LowRank:
    """The top `rank` triplets of the estimate of A, from `columns = A R'` and `rows = S A`."""
    # Dividing by the largest entry keeps squares from overflow and underflow.
    tiny = jnp.finfo(rows.dtype).tiny
    largest = jnp.maximum(jnp.abs(columns).max(), jnp.abs(rows).max())
    unit = lax.stop_gradient(jnp.clip(largest, tiny, 1 / tiny))
    left, rows = _with_unit_rows(left, rows / unit)
    right, transposed = _with_unit_rows(right, columns.T / unit)
    columns = transposed.T

    core = left.apply(columns)
    count = min(_DIRECTIONS_PER_RANK * rank, *left.shape, *right.shape)
    basis = jnp.asarray(top_directions(core, count).vectors)
    u, s, vt = truncated_svd(matmul(core, basis), count)
    v = matmul(basis, vt.T)
    tall = _beyond_core(left, columns, core, v)
    wide = _beyond_core(right, rows.T, core.T, u)
    weights = _inverse_weights(s, tall, wide, _random_share(left) * _random_share(right))
    unseen = tall.along * weights[None, :]

    def a_times(x: Array) -> Array:
        seen = _transpose_times(left, matmul(rows, x)) + matmul(tall.remainder, right.apply(x))
        return seen + matmul(unseen, matmul(wide.along.T, x))

    def times_a(y: Array) -> Array:
        seen = (
            matmul(left.apply(y.T).T, rows) + _transpose_times(right, matmul(y, tall.remainder).T).T
        )
        return seen + matmul(matmul(y, unseen), wide.along.T)

    # The estimate is as large as A, so it is applied as an operator and never formed.
    products = _Products((len(columns), rows.shape[1]), a_times, lambda y: times_a(y.T).T)
    estimate = _Estimated(products, rows.dtype)
    ritz = project(
        estimate, row_basis(estimate, column_basis(matmul(columns, v)).vectors), rank=rank
    )
    u, s, vt = map(jnp.asarray, with_fixed_signs(ritz.top(rank)))
    return LowRank(u, unit * s, vt)


def _with_unit_rows(sketch: SparseSketch, product: Array) -> tuple[SparseSketch, Array]:
    """The sketch with unit rows, which are then orthonormal, and `product` scaled to match."""
    positions = sketch.positions[0]
    values = sketch.values[0].astype(product.dtype)
    squares = jax.ops.segment_sum(values**2, positions, sketch.size)
    scales = lax.rsqrt(jnp.where(squares > 0, squares, 1))
    return sketch.replace(values=(values * scales[positions])[None]), product * scales[:, None]


def _transpose_times(sketch: SparseSketch, x: Float[Array, "size m"]) -> Float[Array, "n m"]:
    """`S' x`."""
    return sketch.values[0][:, None] * x[sketch.positions[0]]


def _random_share(sketch: SparseSketch) -> float:
    """The share of a vector's norm that a random sketch of this shape keeps."""
    size, n = sketch.shape
    return math.sqrt(min(size / n, 1))


def _beyond_core(
    sketch: SparseSketch, sketched: Array, core: Array, directions: Array
) -> _Remainder:
    remainder = sketched - _transpose_times(sketch, core)
    along = matmul(remainder, directions)
    energy = (along**2).sum(axis=0)
    # The noise in each kept direction is estimated as the mean energy of those left out.
    left_out = max(directions.shape[0] - directions.shape[1], 1)
    noise = ((remainder - matmul(along, directions.T)) ** 2).sum() / left_out
    signal = 1 - noise * reciprocal(energy, cutoff=jnp.finfo(energy.dtype).eps ** 2)
    return _Remainder(remainder, along, energy, jnp.maximum(signal, 0))


def _inverse_weights(s: Array, tall: _Remainder, wide: _Remainder, random_share: float) -> Array:
    """`1 / s` for the core's pseudo-inverse: less for a noisy direction, zero for an unsafe one."""
    # A direction is unsafe if it is far stronger in B and C than in the core. It has then nearly
    # cancelled in the core, and dividing by its singular value would blow it up.
    least = _LEAST_VISIBILITY * random_share
    is_visible = s**4 > least**2 * (tall.energy + s**2) * (wide.energy + s**2)
    inverse = reciprocal(s, cutoff=jnp.maximum(noise_level(s), jnp.finfo(s.dtype).eps))
    return jnp.where(is_visible, tall.signal * wide.signal * inverse, 0)
