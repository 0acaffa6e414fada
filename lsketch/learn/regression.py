"""Learning a sketch for `regress`, by the methods that `learn_embedding` shares.

A sketched system is tall if the sketch has at least as many rows as A has columns, and otherwise
wide (underdetermined). An embedding is learned from tall systems that have no right-hand side.
"""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from lsketch.core.checks import check_choice, check_key, check_number
from lsketch.core.matrices import Matrix
from lsketch.learn.compression import Compressed, compress_once
from lsketch.learn.greedy import InClosedForm, greedy_on_a_sample
from lsketch.learn.heavy_rows import find_heavy_rows, heavy_row_sketch
from lsketch.learn.losses import with_gradient
from lsketch.learn.options import LearningOptions
from lsketch.learn.position_search import search_by_scores
from lsketch.learn.scores import Bound
from lsketch.learn.system_scores import SystemLoss, loss_gradients, solve_system
from lsketch.learn.systems import Systems, compress_systems, read_systems, width_of
from lsketch.learn.values import Loss, train_values
from lsketch.runtime.meshes import off_the_mesh
from lsketch.sketches.base import Sketch
from lsketch.sketches.random import count_sketch, draw_sparse_on_host, identity_sketch
from lsketch.sketches.sparse import SparseSketch

METHODS = ("auto", "random", "values", "greedy", "heavy_rows", "search")
_SIZES_TRIED = 4  # how many sizes `_useful_buckets` compares, each a third of the one before
_NEAR_TIE = 1.03  # a larger size wins if its loss is at most this many times the least
_RANK_PER_BUCKET = 3 / 4  # the rank, per bucket, of the low-rank search that starts a wide system
# A wide system is searched on the regression loss only if the training set has at least one
# response for this many rows. With fewer, moves would only fit the responses' noise.
_ROWS_PER_RESPONSE = 10


def place_and_train(
    keys: tuple[PRNGKeyArray, PRNGKeyArray, PRNGKeyArray],
    data: Systems,
    loss: Loss,
    method: str,
    heavy_share: float,
    options: LearningOptions,
) -> SparseSketch:
    """Section 4.1 of "A Framework for Learned CountSketch": positions and then values, on one loss.

    The paper's m is `options.size`, and its training pairs (A, B) are compressed to `data`. Its
    method is "greedy", with `regression_loss`. With "heavy_rows" and `embedding_loss`, this is
    section 6 of Li et al. instead. It departs from the first paper in three ways:

    - Greedy placement sees a sample of the systems, and by default takes the rows by falling norm.
    - In a tall system, the first m rows each get a bucket of their own. Otherwise greedy would
      fit the training systems with a few buckets, and leave most empty.
    - A wide system may use fewer than m buckets. The others stay empty.
    """
    place_key, search_key, values_key = keys
    size = options.size
    height = data.rows.shape[1]
    dtype = data.rows.dtype

    # Stage 1: place the non-zeros.
    if method == "values":
        sketch = draw_sparse_on_host(place_key, size, height, dtype)
    elif method == "heavy_rows":
        rows = find_heavy_rows(data, count=min(round(heavy_share * size), size - 1))
        sketch = heavy_row_sketch(place_key, rows, size=size, n=height, dtype=dtype)
    elif size < width_of(data):
        sketch = _place_wide(place_key, search_key, method, data, options)
    else:
        objective = SystemLoss(ignores_bucket_scale=False)
        scorer = InClosedForm(objective)
        sketch = greedy_on_a_sample(place_key, scorer, data, options, seed_rows=size)
        if method == "search":
            sketch = search_by_scores(search_key, objective, sketch, data, options, polish=True)

    # Stage 2: train their values.
    sketch = train_values(values_key, sketch, data, loss, **options.of_training)
    return sketch.replace(size=size)


def regression_loss(sketch: Sketch, system: Systems) -> Float[Array, ""]:
    """`|A x - B|_F^2 / |A x_best - B|_F^2 - 1`, where x is what `regress` returns.

    This is the relative excess of the squared residual over that of the least-squares solution
    `x_best`. Up to a constant and a factor, it is the loss in section 4.1 of
    [A Framework for Learned CountSketch](https://openreview.net/forum?id=RDiiCiIH3_B).
    For a sketch with fewer rows than A has columns it is an estimate; see `compress_systems`.
    The gradient is written out, so only first derivatives are meaningful.

    Args:
        sketch: Of shape (size, n).
        system: One system from `compress_systems`, with rows of shape (n, width + responses).
    """
    if not system.target.size:
        raise ValueError("The system has no right-hand side: pass b_matrices to compress_systems.")
    buckets = sketch @ system.rows
    fit = solve_system(lax.stop_gradient(buckets), system)
    grad_w, grad_f = loss_gradients(fit)
    return with_gradient(fit.loss, jnp.hstack([grad_w, grad_f]), buckets)


def _place_wide(
    place_key: PRNGKeyArray,
    search_key: PRNGKeyArray,
    method: str,
    data: Systems,
    options: LearningOptions,
) -> SparseSketch:
    """Greedy placement or the position search, on as many buckets as `_useful_buckets` allows."""
    # A wide system is solved exactly, so the weights of its equations do not matter.
    objective = SystemLoss(ignores_bucket_scale=True)
    count_key, start_key, low_rank_key = jax.random.split(place_key, 3)
    options = dataclasses.replace(options, size=_useful_buckets(count_key, data, options.size))
    if method == "greedy":
        return greedy_on_a_sample(start_key, InClosedForm(objective), data, options)
    # The search starts on the low-rank loss of A, which says more about good positions than a few
    # responses do.
    y = data.rows[:, :, : width_of(data)]
    count, height, _ = y.shape
    rank = math.ceil(_RANK_PER_BUCKET * options.size)
    compressed_a = Compressed(rows=y, spectrum=jnp.linalg.norm(y[:, :, :rank], axis=1))
    start = draw_sparse_on_host(start_key, options.size, height, y.dtype)
    start = search_by_scores(low_rank_key, Bound(rank), start, compressed_a, options)
    responses = data.target.shape[2]
    if count * responses * _ROWS_PER_RESPONSE < height:
        return start
    return search_by_scores(search_key, objective, start, data, options, polish=True)


def _useful_buckets(key: PRNGKeyArray, data: Systems, size: int) -> int:
    """The number of buckets, at most `size`, at which a random sketch has about the least loss.

    Each bucket is an equation that x must meet exactly, so for a noisy B fewer buckets do better.
    Random sketches are the judge because they cannot overfit the training systems.
    """
    losses: dict[int, float] = {}
    while size >= 1 and len(losses) < _SIZES_TRIED:
        sketch = count_sketch(key, size, data.rows.shape[1], dtype=data.rows.dtype)
        losses[size] = float(_mean_loss(sketch, data))
        size //= 3
    # Learning makes better use of buckets than chance does, so the larger size wins a near tie.
    allowed = _NEAR_TIE * min(losses.values())
    return next(size for size, loss in losses.items() if loss <= allowed)


@jax.jit
def _mean_loss(sketch: SparseSketch, data: Systems) -> Array:
    return lax.map(functools.partial(regression_loss, sketch), data).mean()


@off_the_mesh
def learn_regression(
    key: PRNGKeyArray,
    a_matrices: Iterable[Matrix],
    b_matrices: Iterable[Matrix],
    *,
    size: int,
    method: str = "auto",
    heavy_share: float = 0.3,
    steps: int = 1000,
    batch_size: int = 20,
    **options: Any,
) -> SparseSketch:
    """Learns a sketch with which `regress` does well on systems like the given ones.

    Systems are read once, one at a time, and weigh the same whatever their scale. The sketch has no
    guarantee on unlike systems; `approx_check` can add a guarantee.

    Args:
        key: A JAX random key.
        a_matrices: A 3-D array, or any sequence of dense or sparse matrices of one shape (n, d).
        b_matrices: A right-hand side for each matrix, all of one shape: (n,) or (n, responses).
        size: The number of rows of the sketch. It may be below d.
        method: How the positions are found, before the values are trained on `regression_loss`:

            - "auto": the most accurate of these: "greedy" if `size >= d`, and otherwise "search".
            - "search": the position search. It starts from greedy if `size >= d`, and otherwise
              from a sketch for the low-rank approximation of A.
            - "heavy_rows": rows that often have high leverage get buckets of their own, as in
              section 6 of [Li et al. (2023)](https://arxiv.org/abs/2306.06611).
            - "greedy": Algorithm 1 of
              [A Framework for Learned CountSketch](https://openreview.net/forum?id=RDiiCiIH3_B). If
              `size >= d`, the first `size` rows each get a bucket of their own.
            - "values": random positions.
            - "random": a CountSketch, with no training. The systems are only checked.
        heavy_share: The share of the buckets that "heavy_rows" gives to rows of high leverage, from
            0 to below 1.
        steps: The number of gradient steps on the values.
        batch_size: The number of systems in each of those steps.
        **options: `effort`, `sweeps`, `order`, `weights`, `greedy_matrices`, `optimizer`,
            `callback` and `progress`, as in `learn_low_rank`.

    Returns:
        A sketch of shape (size, n), with one non-zero per column. If `size < d` and B is mostly
        noise, "greedy" and "search" leave buckets empty, since each further equation would make the
        solution fit more noise.

    Examples:
        >>> a = np.random.default_rng(0).normal(size=(4, 40, 6))
        >>> b = np.random.default_rng(1).normal(size=(4, 40))
        >>> sketch = lsketch.learn_regression(key, a, b, size=12, method="heavy_rows", steps=10)
        >>> lsketch.regress(sketch, a[0], b[0]).shape
        (6,)
    """
    if b_matrices is None:
        raise TypeError(
            "b_matrices is None: to learn from the matrices alone, use learn_embedding."
        )
    learning = LearningOptions(size=size, steps=steps, batch_size=batch_size, **options)
    return learn_from_systems(
        key, a_matrices, b_matrices, regression_loss, method, heavy_share, learning
    )


def learn_from_systems(
    key: PRNGKeyArray,
    a_matrices: Iterable[Matrix],
    b_matrices: Iterable[Matrix] | None,
    loss: Loss,
    method: str,
    heavy_share: float,
    options: LearningOptions,
) -> SparseSketch:
    """Checks the arguments, compresses the systems, and runs `place_and_train` if it is needed."""
    check_key(key)
    check_choice("method", method, METHODS)
    check_number("heavy_share", heavy_share)
    if heavy_share >= 1:
        raise ValueError(f"heavy_share must be below 1, but is {heavy_share}.")
    if options.nonzeros > 1:
        raise ValueError("nonzeros above 1 is only for low-rank approximation: leave it out.")
    if options.greedy_loss != "bound":
        raise ValueError("greedy_loss is only for low-rank approximation: leave it out.")
    compress_key, place_key, search_key, values_key = jax.random.split(key, 4)
    size = options.size
    if method == "random":
        for a, _ in read_systems(a_matrices, b_matrices, size, options.progress):
            height, dtype = a.shape[0], a.dtype
        return draw_sparse_on_host(place_key, size, height, dtype)

    compress = functools.partial(
        compress_systems, compress_key, a_matrices, b_matrices, size=size, progress=options.progress
    )
    data = compress_once(compress_key, a_matrices, ("systems", size, b_matrices is None), compress)
    if size >= data.rows.shape[1]:
        return identity_sketch(size, data.rows.shape[1], data.rows.dtype)
    if method == "auto":
        method = "search" if size < width_of(data) else "greedy"
    keys = place_key, search_key, values_key
    return place_and_train(keys, data, loss, method, heavy_share, options)
