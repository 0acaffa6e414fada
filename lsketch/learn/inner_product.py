"""Inner-product placement: rows that point the same way share a bucket."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from lsketch.core.checks import check_count, check_key
from lsketch.core.lapack import reciprocal
from lsketch.core.matrices import as_matrix, to_float
from lsketch.learn.values import normalise_buckets
from lsketch.sketches.leverage import ridge_leverage_scores
from lsketch.sketches.random import count_sketch
from lsketch.sketches.sparse import SparseSketch

_POWER_ITERATIONS = 50


def inner_product_placement(
    key: PRNGKeyArray, a: Float[Array, "n d"], *, rank: int, size: int
) -> SparseSketch:
    """The sketch S1 of Algorithm 4 in Li et al., "Learning the Positions in CountSketch".

    `size` distinct rows are sampled by ridge leverage score, and each founds a bucket. Every other
    row joins the founder that it is most nearly parallel to. A bucket's values are the top left
    singular vector of its rows, scaled to a root mean square of one. A row of zeros is placed at
    random, so that the sketch still sees it in later data. S1 alone has no worst-case guarantee.

    Args:
        key: A JAX random key.
        a: A dense matrix of shape (n, d); in the paper, the mean training matrix.
        rank: The rank that the sketch is for, which sets the ridge.
        size: The number of buckets.

    Returns:
        A sketch of shape (size, n) with one non-zero per column.
    """
    check_key(key)
    size = check_count("size", size)
    return _place(key, to_float(as_matrix(a, "a"), "a"), check_count("rank", rank), size)


@jax.jit(static_argnames=("rank", "size"))
def _place(key: PRNGKeyArray, a: Float[Array, "n d"], rank: int, size: int) -> SparseSketch:
    founder_key, random_key = jax.random.split(key)
    height = len(a)
    a *= reciprocal(jnp.abs(a).max())
    # The floor lets the draw go on when fewer than `size` rows have any leverage.
    weights = ridge_leverage_scores(a, rank) + jnp.finfo(a.dtype).eps ** 2
    founders = jax.random.choice(founder_key, height, (min(size, height),), False, weights)

    norms = jnp.linalg.norm(a, axis=1)
    directions = a * reciprocal(norms)[:, None]

    def compare(founder: Array) -> tuple[Array, Array]:
        # Distances rank the founders as inner products do, but do not cancel on a large mean.
        direction = directions[founder][None, :]
        signs = jnp.where((directions * direction).sum(axis=1) < 0, -1, 1).astype(a.dtype)
        distances = ((directions - signs[:, None] * direction) ** 2).sum(axis=1)
        return jnp.where(norms[founder] > 0, distances, jnp.inf), signs

    distances, signs = lax.map(compare, founders)
    nearest = distances.argmin(axis=0).at[founders].set(jnp.arange(len(founders)))
    sketch = SparseSketch(nearest[None], signs[nearest, jnp.arange(height)][None], size)

    def power_step(_: Array, sketch: SparseSketch) -> SparseSketch:
        values = (a * (sketch @ a)[nearest]).sum(axis=1)
        return normalise_buckets(sketch.replace(values=values[None]))

    sketch = lax.fori_loop(0, _POWER_ITERATIONS, power_step, sketch)
    random = count_sketch(random_key, size, height, dtype=a.dtype)
    is_seen = norms[None, :] > jnp.finfo(a.dtype).eps * norms.max()
    return SparseSketch(
        jnp.where(is_seen, sketch.positions, random.positions),
        jnp.where(is_seen, sketch.values, random.values),
        size,
    )
