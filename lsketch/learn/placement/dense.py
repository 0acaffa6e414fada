"""The dense sketch: the directions that the training matrices' top singular vectors share."""

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from lsketch.backend.arrays import noise_level, reciprocal
from lsketch.learn.data.compression import Compressed
from lsketch.sketches.dense import DenseSketch
from lsketch.sketches.random import gaussian_sketch
from lsketch.solvers.svd.low_rank import low_rank

_POWER_ITERATIONS = 8


@jax.jit(static_argnames=("rank", "size"))
def dense_sketch(key: PRNGKeyArray, data: Compressed, rank: int, size: int) -> DenseSketch:
    """The top `size` left singular vectors of `[U_1, U_2, ...]`, as the rows of a sketch.

    `U_i` holds the top `rank` left singular vectors of training matrix i.
    """
    inverses = jax.vmap(lambda s: reciprocal(s[:rank], cutoff=noise_level(s)))(data.spectrum)
    vectors = data.rows[:, :, : inverses.shape[1]] * inverses[:, None, :]
    height = vectors.shape[1]
    side_by_side = vectors.transpose(1, 0, 2).reshape(height, -1)
    # With too few vectors, the zero columns make the solver complete the basis.
    side_by_side = jnp.pad(side_by_side, ((0, 0), (0, max(size - side_by_side.shape[1], 0))))
    found = min(size, height)
    random = gaussian_sketch(key, 2 * size, height, dtype=vectors.dtype)
    u = low_rank(random, side_by_side, rank=found, power_iterations=_POWER_ITERATIONS).u
    return DenseSketch(jnp.pad(u.T, ((0, size - found), (0, 0))))
