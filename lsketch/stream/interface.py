"""One interface for all one-pass summaries: `init`, `update`, `merge`, `read`, and a whole pass."""

import itertools
from collections.abc import Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from lsketch.backend.on_jax import unbatched_on_cpu
from lsketch.core.checks import check_choice, check_count, check_flag, check_key, is_traced
from lsketch.core.matrices import Matrix, check_lazy_matrix, is_dask, unwrap_dask, working_dtype
from lsketch.operators.rounding import check_spread
from lsketch.runtime.blas_threads import one_blas_thread
from lsketch.runtime.meshes import on_any_mesh
from lsketch.runtime.tasks import Parcel, compute, in_a_tree, spanning, task
from lsketch.stream.blocks import as_block, each_block
from lsketch.stream.centered import CenteredDirections, with_centering
from lsketch.stream.directions import ALPHAS, empty_directions
from lsketch.stream.projections import PROJECTIONS, empty_projection
from lsketch.stream.reservoirs import SAMPLERS, empty_reservoir
from lsketch.stream.summary import RandomSummary, Summary

METHODS = (*ALPHAS, *SAMPLERS, *PROJECTIONS)
_STATES_WITH_COUNT = (RandomSummary, CenteredDirections)
State = TypeVar("State", bound=Summary)


def init(
    key: PRNGKeyArray | None,
    method: str,
    *,
    size: int,
    width: int,
    alpha: float | None = None,
    nonzeros: int | None = None,
    dtype: DTypeLike = jnp.float32,
    center: bool = False,
) -> Summary:
    """The summary of an empty stream. `read` will turn it into B, of shape (size, width).

    Each variant of Frequent Directions has a strength t, listed below. It guarantees for every
    stream A and every k < t that `|A^T A - B^T B|_2 <= |A - A_k|_F^2 / (t - k)`, and that
    projecting A on the first k rows of B has at most `t / (t - k)` times the least squared error.
    The other methods are random, and `B^T B` is an unbiased estimate of `A^T A`. All but "lazy_fd"
    are from [Desai, Ghashami and Phillips](https://arxiv.org/abs/1501.06561).

    Args:
        key: A JAX random key. The variants of Frequent Directions draw nothing, and take None.
        method: A variant of Frequent Directions (FD), a sampler or a projection:

            - "lazy_fd": FD of strength `alpha * size`. The fastest and the most accurate, with a
              buffer of about `3 * size` rows. The other variants hold `size` rows.
            - "fd": of strength `size`.
            - "compensative_fd": of strength `size`, and B has the Frobenius norm of A.
            - "alpha_fd": of strength `alpha * size`.
            - "fast_fd", "fast_alpha_fd": half as strong as "fd" and "alpha_fd", with far fewer
              factorisations.
            - "space_saving": of strength `(size - 1) / 2`, and B has the Frobenius norm of A.
            - "isvd": the incremental SVD, which only truncates, and has no guarantee.
            - "norm" (with replacement), "priority", "varopt": samplers by squared row norm.
            - "signs", "hashing" (CountSketch), "osnap": random projections.
        size: The number of rows of B.
        width: The length of a row.
        alpha: From 0 to 1, for the variants whose strength depends on it. By default 0.2, and 0.4
            for "lazy_fd".
        nonzeros: For "osnap", the buckets that each row is added to; by default 4.
        dtype: float32, or float64 if x64 is on. Blocks are cast to it.
        center: For Frequent Directions: whether A is the stream minus its column means. The state
            then has the attributes `mean` and `count`.
    """
    check_choice("method", method, METHODS)
    size, width = check_count("size", size), check_count("width", width)
    if not jnp.issubdtype(dtype, jnp.floating):
        raise TypeError(f"dtype must be float32 or float64, but is {np.dtype(dtype)}.")
    dtype = working_dtype(dtype)
    if alpha is not None and method not in ALPHAS:
        raise ValueError(f"The method {method!r} has no alpha: leave it out.")
    if nonzeros is not None and method not in PROJECTIONS:
        raise ValueError(f"The method {method!r} has no nonzeros: leave it out.")
    if check_flag("center", center) and method not in ALPHAS:
        raise ValueError(f'The method {method!r} cannot centre: use "lazy_fd".')
    if method in ALPHAS:
        directions = empty_directions(method, size, width, alpha, dtype)
        return with_centering(directions) if center else directions
    check_key(key)
    assert key is not None
    if method in SAMPLERS:
        return empty_reservoir(key, method, size, width, dtype)
    return empty_projection(key, method, size, width, nonzeros, dtype)


@on_any_mesh
def update(state: State, block: Matrix) -> State:
    """The summary after more rows. The given state stays as it was, also after an error.

    Blocks of any length share one compilation. A memory map, an HDF5 data set or a sparse matrix
    is read a few megabytes at a time. It also works under `jit`, `vmap` and `scan`.

    Args:
        state: From `init`, `update`, `merge` or `lsketch.load`.
        block: Real rows of shape (count, width), or one row of shape (width,). It may be empty.

    Raises:
        ValueError: If the width is wrong, or an entry is not finite. Under a JAX transformation,
            such an entry leaves NaNs in later reads.
    """
    _check_state(state)
    name = "The block"
    block = as_block(block, name)
    if block.shape == (0, 0):
        return state
    if block.shape[1] != state.width:
        raise ValueError(
            f"The stream's rows have {state.width} entries, but the block's have {block.shape[1]}: "
            "pass blocks of shape (count, width)."
        )
    if not block.shape[0]:
        return state
    _check_length(state, block.shape[0])
    with one_blas_thread():
        for chunk, count, *origin in state._chunks(block, name):
            jax.block_until_ready(state)  # reading runs ahead by one chunk at most
            if scipy.sparse.issparse(chunk):  # jit cannot take SciPy's matrices
                state = state._add(chunk, jax.device_put(np.int32(count)))
            else:
                state = _add(state, chunk, np.int32(count), *origin)
        return jax.block_until_ready(state)


@on_any_mesh
def merge(first: State, second: State) -> State:
    """The summary of one stream followed by another, with the same guarantee as one pass.

    Both states must come from `init` with the same options. Random summaries need a different key
    for each stream; a merged state remembers only its first stream's key, so not every reuse is
    detected. Any order of merges will do. A sampler numbers the rows of `second` after those of
    `first`.

    Args:
        first: The state of one stream.
        second: The state of the stream that follows it.
    """
    _check_state(first)
    _check_state(second)
    if _layout(first) != _layout(second):
        raise ValueError(
            f"Cannot merge {_describe(first)} with {_describe(second)}: make both with the same "
            "arguments of init."
        )
    if isinstance(second, _STATES_WITH_COUNT) and not is_traced(second):
        _check_length(first, int(second.count))
    if isinstance(second, RandomSummary) and not is_traced(first, second):
        assert isinstance(first, RandomSummary)
        if first.count and second.count and np.array_equal(first.seed, second.seed):
            raise ValueError(
                "Both summaries come from one key, so their merge would be biased: give each "
                "stream its own, from jax.random.split."
            )
        if not first.count:  # the next merge must see the key that has drawn numbers
            return second
    with one_blas_thread():
        return jax.block_until_ready(_merge(first, second))


@on_any_mesh
def read(state: Summary) -> Float[Array, "size width"]:
    """The sketch B of all rows so far. The stream can go on afterwards.

    For Frequent Directions, B is `s[:, None] * vt`: orthogonal rows, the longest first. Rows that
    the stream was too short, or too narrow, to fill are zero.

    Args:
        state: From `init`, `update`, `merge` or `lsketch.load`.

    Returns:
        B, of shape (size, width).
    """
    _check_state(state)
    return _read(state)


@on_any_mesh
def frequent_directions(
    rows: Matrix | Iterable[Matrix],
    *,
    size: int,
    alpha: float | None = None,
    method: str = "lazy_fd",
    center: bool = False,
    return_mean: bool = False,
) -> Any:
    """Summarises a long matrix A in one pass, by `size` orthogonal rows B, the longest first.

    The rows of B estimate the top right singular vectors of A, times their singular values. For
    every k below `t = alpha * size`, `|A^T A - B^T B|_2` is at most `|A - A_k|_F^2 / (t - k)`, by
    Theorem 3.1 of [Desai, Ghashami and Phillips](https://arxiv.org/abs/1501.06561). Rounding error
    comes on top of this bound, and matters if the data has a large mean; `stream.error_bound`
    includes it. To pause, save or merge a summary, use `lsketch.stream`.

    Args:
        rows: A matrix (n, d), which may be sparse, a memory map or a Dask array; or an iterable of
            blocks of rows.
        size: The number of rows to return. A few times the rank of interest is a good choice.
        alpha: From 0 to 1; by default 0.4, and 0.2 for the paper's methods. A larger alpha gives a
            stronger guarantee, and a smaller alpha a lower error on most data.
        method: The variant of Frequent Directions. `lsketch.stream.init` gives the t of each.
        center: Whether A is the rows minus their column means, as in PCA. It is still one pass.
        return_mean: With `center`: whether to return the pair of B and the means.

    Returns:
        B, of shape (size, d). For an iterable with no block at all, d is 0.

    Examples:
        >>> a = np.outer(np.ones(100), [3, 0, 4]).astype(np.float32)  # of rank 1 and norm 50
        >>> b = lsketch.frequent_directions(a, size=2)
        >>> b.shape, round(float(np.linalg.norm(b[0])))
        ((2, 3), 50)
    """
    check_choice("method", method, ALPHAS)
    if check_flag("return_mean", return_mean) and not center:
        raise ValueError("return_mean needs center=True: pass both.")
    options = {"size": size, "alpha": alpha, "center": center}
    rows = unwrap_dask(rows)
    if is_dask(rows):
        state: Any = _summarise_blocks(method, rows, **options)
    else:
        state = summarise(None, method, rows, **options)
    if state is None:
        b = jnp.zeros((size, 0), jnp.float32)
        mean = jnp.zeros(0, jnp.float32)
        return (b, mean) if return_mean else b
    return (read(state), state.mean) if return_mean else read(state)


def summarise(
    key: PRNGKeyArray | None, method: str, rows: Matrix | Iterable[Matrix], **options: Any
) -> Summary | None:
    """The state after all `rows`, whose first block sets the width and the dtype.

    Returns None if no block has a width, as for an empty iterable.
    """
    init(key, method, width=1, **options)  # checks the options before any row is read
    blocks = itertools.dropwhile(lambda block: block.shape == (0, 0), each_block(rows))
    state = None
    # With centring, a large mean is taken off before the cast, and does no harm.
    must_check_spread = method in ALPHAS and not options.get("center", False)
    for block in blocks:
        if state is None:
            dtype = working_dtype(block.dtype)
            state = init(key, method, width=block.shape[1], dtype=dtype, **options)
        if must_check_spread and block.shape[0] > 1:
            check_spread(block, state.rows)
            must_check_spread = False
        state = update(state, block)
    return state


def _summarise_blocks(method: str, rows: Any, **options: Any) -> Summary | None:
    """The state for a Dask array: a task summarises each block, and the summaries are merged."""
    if rows.size == 0:
        return summarise(None, method, np.zeros(rows.shape), **options)
    check_lazy_matrix(rows, "rows")
    dtype = working_dtype(rows.dtype)
    start = Parcel(init(None, method, width=rows.shape[1], dtype=dtype, **options))
    blocks = spanning(rows, axis=1).to_delayed().ravel()
    states = [task(update, start, block) for block in blocks]
    (merged,) = compute([in_a_tree(merge, states)])
    return merged


@jax.jit
@unbatched_on_cpu
def _add(state: State, *chunk: Array) -> State:
    return state._add(*chunk)


@jax.jit
@unbatched_on_cpu
def _merge(first: State, second: State) -> State:
    return first._merge(second)


@jax.jit
def _read(state: Summary) -> Array:
    return state._read()


def _check_state(state: Any) -> None:
    if not isinstance(state, Summary):
        raise TypeError(
            f"Expected the state of a stream, but got {type(state).__name__}: make one with "
            "lsketch.stream.init, and pass it first."
        )


def _check_length(state: Summary, more: int) -> None:
    """Refuses `more` rows if they would overflow the state's 32-bit count."""
    if not isinstance(state, _STATES_WITH_COUNT) or is_traced(state):
        return
    most = np.iinfo(np.int32).max
    if int(state.count) + more > most:
        raise ValueError(f"This summary counts at most {most} rows: start another for the rest.")


def _layout(state: Summary) -> tuple:
    """What two states share if `init` made them with the same options."""
    return jax.tree.structure(state), state.rows.shape, state.rows.dtype


def _describe(state: Summary) -> str:
    details = [f"{state.size} x {state.width}", str(state.rows.dtype)]
    for option in ("alpha", "nonzeros"):
        if hasattr(state, option):
            details.append(f"{option} {getattr(state, option)}")
    if isinstance(state, CenteredDirections):
        details.append("centred")
    return f"{state.method} ({', '.join(details)})"
