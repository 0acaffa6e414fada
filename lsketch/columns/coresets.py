"""What a server sends: a few weighted columns, which are sampled through a p-stable sketch."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from lsketch.backend.arrays import matmul, reciprocal
from lsketch.columns.lewis import lewis_iteration
from lsketch.columns.regression import lp_norms
from lsketch.core.checks import check_count, check_exponent, check_key
from lsketch.core.matrices import Matrix, as_dense, as_real, to_host, working_dtype
from lsketch.runtime.blas_threads import one_blas_thread
from lsketch.sketches.base import DenseSketch, Sketch, check_height, check_sketch
from lsketch.stream.blocks import each_chunk
from lsketch.stream.reservoirs import draw_varopt


@jax.jit(static_argnames=("size", "p"))
def sample_columns(
    key: PRNGKeyArray,
    sketched: Float[Array, "rows d"],
    norms: Float[Array, " d"],
    is_used: Bool[Array, " d"],
    size: int,
    p: float,
) -> tuple[Int[Array, " size"], Float[Array, " size"]]:
    """The coreset of Algorithm 1 and Lemma 4: samples the columns of `S A` by their Lewis weights.

    Returns the paper's sampling matrix D as indices, and the diagonal of its reweighting matrix W.
    Unlike in the print, columns are drawn without replacement, and half of a column's chance comes
    from its l_p norm in A, which `norms` gives. Lewis weights alone can miss a dominant column.
    """
    lewis = lewis_iteration(sketched * reciprocal(jnp.abs(sketched).max()), p)
    costs = (norms * reciprocal(norms.max())) ** p
    shares = sum(scores * reciprocal(scores.sum()) for scores in (lewis, costs))
    # The floor lets zero columns fill free slots, as the coordinator may need them for `count`.
    weights = jnp.where(is_used, shares + jnp.finfo(lewis.dtype).eps ** 2, 0)
    places, threshold = draw_varopt(key, weights, size)
    return places, jnp.maximum(threshold * reciprocal(weights[places]), 1) ** (1 / p)


class Coreset(struct.PyTreeNode):
    """A server's message: a few weighted columns that stand in for all of the server's columns.

    Attributes:
        indices: The columns' numbers in the whole matrix; -1 for an unused slot.
        weights: The factor on each column. Its p-th power is the inverse of the probability with
            which the column was drawn.
        columns: The columns themselves, unweighted, of shape (n, size).
        sketched: `sketch @ columns`, times the weights.
    """

    indices: Int[Array, " size"]
    weights: Float[Array, " size"]
    columns: Float[Array, "n size"]
    sketched: Float[Array, "rows size"]

    @property
    def words(self) -> int:
        """How many numbers it takes to send."""
        return sum(leaf.size for leaf in jax.tree.leaves(self))


def p_stable_sketch(
    key: PRNGKeyArray, size: int, n: int, *, p: float = 1.0, dtype: DTypeLike = jnp.float32
) -> DenseSketch:
    """Draws a sketch (size, n) of p-stable entries (Cauchy for p = 1), over `size ** (1 / p)`.

    Each entry of `sketch @ x` is distributed as `|x|_p` times one entry of the sketch. So the
    sketch keeps entrywise l_p costs up to logarithmic factors: Lemmas 2 and 3 of
    [the paper on distributed column selection](https://openreview.net/forum?id=n1wPkibo2R).

    Args:
        key: A JAX random key.
        size: The number of rows of the sketch.
        n: The number of rows of the matrices that it is applied to.
        p: At least 1, and below 2.
        dtype: float32, or float64 if x64 is on.
    """
    check_key(key)
    check_exponent(p)
    shape = check_count("size", size), check_count("n", n)
    eps = jnp.finfo(dtype).eps
    first, second = jax.random.uniform(key, (2, *shape), dtype, minval=eps, maxval=1 - eps)
    # The method of Chambers, Mallows and Stuck (1976).
    angle = jnp.pi * (first - 0.5)
    exponential = -jnp.log(second)
    tail = (jnp.cos((1 - p) * angle) / exponential) ** ((1 - p) / p)
    return DenseSketch(jnp.sin(p * angle) * tail / (size * jnp.cos(angle)) ** (1 / p))


def strong_coreset(
    key: PRNGKeyArray, sketch: Sketch, a: Matrix, *, size: int, p: float = 1.0, start: int = 0
) -> Coreset:
    """The server's step: `size` weighted columns that keep the l_{p,2} cost of every subspace.

    The cost of a subspace is the sum of the p-th powers of the sketched columns' distances from it.
    The coreset's weighted cost is unbiased, and within `1 +- epsilon` for a size of order
    `t log t / epsilon^2`, where the sketch has t rows: Lemma 4 of
    [the paper on distributed column selection](https://openreview.net/forum?id=n1wPkibo2R). Columns
    are drawn without replacement, in proportion to the sum of their share of the Lewis weights of
    `sketch @ a` and their share of `|a|_p^p`. So a column that dwarfs the others is certain to be
    sent, and a server with at most `size` columns sends them all.

    Args:
        key: A JAX random key, different for each server.
        sketch: From `p_stable_sketch`, the same for all servers.
        a: The server's columns, of shape (n, d), dense or sparse. There may be none.
        size: The number of columns to send.
        p: At least 1, and below 2.
        start: The number of the server's first column in the whole matrix.
    """
    check_key(key)
    check_sketch(sketch)
    check_exponent(p)
    size = check_count("size", size)
    start = check_count("start", start, minimum=0)
    part: Any = to_host(as_real(a, "a"))
    if part.ndim != 2:
        raise ValueError(f"a must be columns of shape (n, d), but has shape {part.shape}.")
    check_height(sketch, part)
    dtype = working_dtype(sketch.dtype, part.dtype)
    height, width = part.shape
    # Padding to a power of two keeps the number of compiled shapes small.
    power_of_two = 2 ** (width - 1).bit_length()
    padded_width = max(power_of_two, size)
    sketched, norms = _measure_in_chunks(sketch, part, padded_width, dtype, p)
    is_own = np.arange(padded_width) < width
    with one_blas_thread():
        places, factors = map(np.asarray, sample_columns(key, sketched, norms, is_own, size, p))
    is_used = places < width
    columns = np.zeros((height, size), dtype)
    columns[:, is_used] = as_dense(part[:, places[is_used]])
    return Coreset(
        indices=jnp.asarray(np.where(is_used, start + places, -1)),
        weights=jnp.asarray(np.where(is_used, factors, 0)),
        columns=jnp.asarray(columns),
        sketched=jnp.asarray(sketched[:, places] * factors),
    )


def merge_coresets(
    key: PRNGKeyArray, first: Coreset, second: Coreset, *, p: float = 1.0
) -> Coreset:
    """A coreset for the columns behind two coresets, with as many slots as the first.

    This is one step of Algorithm 7 of
    [the paper on distributed column selection](https://openreview.net/forum?id=n1wPkibo2R).

    Args:
        key: A JAX random key.
        first: From `strong_coreset`, or from an earlier merge.
        second: A coreset of other columns, made with the same sketch.
        p: The p with which both coresets were made.
    """
    check_key(key)
    check_exponent(p)
    joined = join_coresets([first, second])
    with one_blas_thread():
        return jax.block_until_ready(_reduce(key, joined, len(first.indices), p))


def join_coresets(coresets: Sequence[Coreset]) -> Coreset:
    """The coresets side by side."""
    if not coresets or not all(isinstance(coreset, Coreset) for coreset in coresets):
        raise TypeError("Expected one or more results of strong_coreset.")
    if len({(len(coreset.columns), len(coreset.sketched)) for coreset in coresets}) > 1:
        raise ValueError(
            "The coresets differ in shape: all servers need one height and one sketch."
        )
    return jax.tree.map(lambda *fields: jnp.concatenate(fields, axis=-1), *coresets)


def _measure_in_chunks(
    sketch: Sketch, part: Any, padded_width: int, dtype: np.dtype, p: float
) -> tuple[np.ndarray, np.ndarray]:
    """The sketch and the l_p norm of each column, and then zeros up to `padded_width`."""
    sketched = np.zeros((sketch.shape[0], padded_width), dtype)
    norms = np.zeros(padded_width, dtype)
    done = 0
    for chunk, count in each_chunk(as_real(part.T, "a"), dtype, "a"):
        chunk_sketched, chunk_norms = _measure(sketch, chunk, p)
        sketched[:, done : done + count] = np.asarray(chunk_sketched)[:, :count]
        norms[done : done + count] = np.asarray(chunk_norms)[:count]
        done += count
    if not np.isfinite(sketched).all():
        raise ValueError(f"The sketch of a leaves the range of {dtype}: rescale a.")
    return sketched, norms


@jax.jit(static_argnames="p")
def _measure(sketch: Sketch, rows: Float[Array, "d n"], p: float) -> tuple[Array, Array]:
    return matmul(sketch.to_dense().astype(rows.dtype), rows.T), lp_norms(rows.T, p)


@jax.jit(static_argnames=("size", "p"))
def _reduce(key: PRNGKeyArray, joined: Coreset, size: int, p: float) -> Coreset:
    """Samples `joined` down to `size` columns, and multiplies the old weights by the new."""
    norms = joined.weights * lp_norms(joined.columns, p)
    places, factors = sample_columns(key, joined.sketched, norms, joined.indices >= 0, size, p)
    kept = jax.tree.map(lambda field: field[..., places], joined)
    return kept.replace(weights=kept.weights * factors, sketched=kept.sketched * factors[None, :])
