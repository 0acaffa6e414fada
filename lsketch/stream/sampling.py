"""Row sampling: a few of a matrix's own rows, weighted to stand for all of them."""

import math
from collections.abc import Iterable, Iterator

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from lsketch.backend.arrays import matmul, reciprocal
from lsketch.backend.transfer import to_unit_scale
from lsketch.core.checks import check_choice, check_count, check_key, check_number
from lsketch.core.matrices import Matrix, as_matrix, check_finite
from lsketch.sketches.leverage import leverage_scores, mixed_scores, ridge_leverage_scores
from lsketch.sketches.sample import RowSample
from lsketch.stream.interface import summarise
from lsketch.stream.reservoirs import SAMPLERS, Reservoir, draw_by_weight, row_norms
from lsketch.stream.summary import Summary

_SCORES = {
    "leverage": leverage_scores,
    "top_leverage": leverage_scores,
    "mixed": mixed_scores,
    "ridge": ridge_leverage_scores,
}
SAMPLING_METHODS = (*SAMPLERS, *_SCORES)


@jax.jit(static_argnames="size")
def sampling_matrix(key: PRNGKeyArray, scores: Float[Array, " n"], size: int) -> RowSample:
    """Algorithm 1 of Chowdhury, Yang and Drineas: the sampling-and-rescaling matrix W.

    The paper's s is `size`, and its probabilities are `p = scores / scores.sum()`. Row i of W picks
    the index j with the chance `p_j`, and has the entry `(s p_j) ** -0.5` there.
    """
    j = draw_by_weight(key, scores, size)
    return RowSample(j, jnp.sqrt(scores.sum() * reciprocal(size * scores[j])), len(scores))


def leverage_sampling(
    key: PRNGKeyArray, a: Float[Array, "n d"], size: int, rank: int, method: str
) -> RowSample:
    """Leverage sampling: Algorithm 1 with p in proportion to one of the kinds of leverage score.

    "leverage" and the deterministic "top_leverage" are from section 2.1 of Desai, Ghashami and
    Phillips. "mixed" and "ridge" are equations 27 and 39 of Chowdhury, Yang and Drineas.
    """
    scores = _SCORES[method](a, rank)
    if method != "top_leverage":
        return sampling_matrix(key, scores, size)
    top, indices = lax.top_k(jnp.pad(scores, (0, size)), size)  # size may be above n
    is_used = top > 0
    return RowSample(jnp.where(is_used, indices, 0), is_used.astype(top.dtype), len(scores))


def product_by_sampling(key: PRNGKeyArray, a: Matrix, b: Matrix, size: int) -> Float[Array, "p q"]:
    """`A W^T W B`, for W from Algorithm 1: section 4.1 of Chowdhury, Yang and Drineas.

    The paper leaves p open. Here `p_j` is in proportion to `|A[:, j]| |B[j]|`, which minimises the
    bound of its Lemma 3.
    """
    left, right = row_norms(a.T), row_norms(b)
    scores = (left * reciprocal(left.max())) * (right * reciprocal(right.max()))
    w = sampling_matrix(key, scores, size)
    return matmul((w @ a.T).T, w @ b)


def sample_rows(
    key: PRNGKeyArray,
    rows: Matrix | Iterable[Matrix],
    *,
    size: int,
    method: str = "varopt",
    rank: int | None = None,
) -> RowSample:
    """Picks `size` rows of A, of shape (n, d), and weights them.

    `B = weights[:, None] * A[indices]`, which is also `sample @ A`, has `B^T B = A^T A` in
    expectation, except as noted. If too few rows are non-zero, the samplers without replacement
    take them all, and give the unused slots the weight zero.

    Args:
        key: A JAX random key.
        rows: A. The methods by squared norm read it once, and also take an iterable of row blocks.
            The other methods take a full, dense SVD.
        size: The number of rows to pick. For a guarantee, see `sample_size`.
        method: The first five are from sections 2.1 and 3.2 of
            [Desai, Ghashami and Phillips](https://arxiv.org/abs/1501.06561), and the last two from
            equations 27 and 39 of [Chowdhury, Yang and Drineas](https://arxiv.org/abs/1705.10102).

            - "varopt": by squared norm, without replacement. It keeps the Frobenius norm exactly.
            - "priority": by squared norm, without replacement.
            - "norm": by squared norm, with replacement.
            - "leverage": by rank-k leverage, with replacement. Rows of leverage zero are left out.
            - "top_leverage": the rows of highest leverage, each with the weight one. It is biased.
            - "mixed": by the mean of a row's share of the leverage and its share of
              `|A - A_k|_F^2`, with replacement.
            - "ridge": by ridge leverage, with replacement.
        rank: k, for the last four methods.

    Returns:
        A sketch of shape (size, n), with `.indices` and `.weights`.

    Examples:
        >>> a = np.ones((100, 4), np.float32)
        >>> sample = lsketch.sample_rows(key, a, size=5)
        >>> b = sample @ a
        >>> b.shape, round(float(np.linalg.norm(b)))  # the norm of a is 20
        ((5, 4), 20)
    """
    check_key(key)
    check_choice("method", method, SAMPLING_METHODS)
    size = check_count("size", size)
    if method in SAMPLERS:
        if rank is not None:
            raise ValueError(f"The method {method!r} has no rank: leave it out.")
        state = summarise(key, method, rows, size=size)
        return _sample_of_no_rows(size) if state is None else read_sample(state)
    if rank is None:
        raise ValueError(f"The method {method!r} needs a rank: pass rank=k.")
    shape = getattr(rows, "shape", ())
    if shape and shape[0] == 0:
        return _sample_of_no_rows(size)
    if isinstance(rows, Iterator):
        raise TypeError(f'The method {method!r} needs the whole matrix: for blocks, use "varopt".')
    a = to_unit_scale(rows, "rows")
    return leverage_sampling(key, a, size, check_count("rank", rank), method)


def read_sample(state: Summary) -> RowSample:
    """Which rows a one-pass sampler holds, and their weights: `read(state)` is `sample @ A`.

    Call it outside `jit`, since the sample's shape is the length of the stream.

    Args:
        state: The state of the method "norm", "priority" or "varopt".

    Returns:
        A sketch of shape (size, n), for a stream of n rows, with `.indices` and `.weights`.
    """
    if not isinstance(state, Reservoir):
        raise TypeError(
            f"Expected the state of a sampler: one of {', '.join(map(repr, SAMPLERS))}."
        )
    return RowSample(state.indices[: state.size], state.weights(), int(state.count))


def sample_size(*, rank: int, epsilon: float, delta: float, method: str = "ridge") -> int:
    """How many rows `sample_rows` needs to preserve the cost of every projection of that rank.

    The cost of a projection P is `|A - A P|_F^2`. With probability `1 - delta`, the four conditions
    of `certify` then hold with `epsilon`. The costs are within `5 epsilon` for "mixed", and
    `(4 + 2 sqrt(2)) epsilon` for "ridge", by sections 4.2 and 4.3 of
    [Chowdhury, Yang and Drineas](https://arxiv.org/abs/1705.10102). Far fewer rows usually do;
    `certify` checks a given sample.

    Args:
        rank: The rank of the projections.
        epsilon: The accuracy, between 0 and 1.
        delta: The chance of failure, between 0 and 1.
        method: "ridge" or "mixed", as in `sample_rows`.
    """
    check_choice("method", method, ("mixed", "ridge"))
    k = check_count("rank", rank)
    for name, value in (("epsilon", epsilon), ("delta", delta)):
        check_number(name, value)
        if not 0 < value < 1:
            raise ValueError(f"{name} must lie between 0 and 1, but is {value}.")
    dimension = k if method == "mixed" else 2 * k
    markov_factor = 8 if method == "mixed" else 32
    for_spectral_norm = (1 + epsilon / 3) * 4 * k * math.log(16 * (1 + dimension) / delta)
    for_frobenius_norm = markov_factor * k / delta
    return math.ceil(max(for_spectral_norm, for_frobenius_norm) / epsilon**2)


def sampled_product(key: PRNGKeyArray, a: Matrix, b: Matrix, *, size: int) -> Float[Array, "p q"]:
    """An unbiased estimate of `a @ b` from `size` of its outer products.

    The outer products are drawn in proportion to their norms, which makes the expected squared
    error at most `|a|_F^2 |b|_F^2 / size`: Algorithm 1 and Lemma 4 of
    [Chowdhury, Yang and Drineas](https://arxiv.org/abs/1705.10102).

    Args:
        key: A JAX random key.
        a: Of shape (p, n), dense or sparse.
        b: Of shape (n, q), dense or sparse.
        size: How many of the n outer products to draw, with replacement.

    Returns:
        The estimate, of shape (p, q).
    """
    check_key(key)
    size = check_count("size", size)
    a, b = as_matrix(a, "a"), as_matrix(b, "b")
    if a.shape[1] != b.shape[0]:
        raise ValueError(f"a @ b is not defined for the shapes {a.shape} and {b.shape}.")
    check_finite(a, "a")
    check_finite(b, "b")
    product = product_by_sampling(key, a, b, size)
    check_finite(product, f"The product, in {product.dtype},")
    return product


def _sample_of_no_rows(size: int) -> RowSample:
    return RowSample(jnp.zeros(size, jnp.int32), jnp.zeros(size, jnp.float32), 0)
