"""One interface for all one-pass summaries: `init`, `update`, `merge` and `read`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from lsketch.core.checks import check_choice, check_count, check_flag, check_key, is_traced
from lsketch.core.linalg.lapack import one_blas_thread, unbatched_on_cpu
from lsketch.core.matrices import Matrix, working_dtype
from lsketch.core.parallel.meshes import on_any_mesh
from lsketch.stream.blocks import as_block, each_chunk, each_shifted_chunk
from lsketch.stream.centered import CenteredDirections, with_centering
from lsketch.stream.directions import empty_directions
from lsketch.stream.projections import PROJECTIONS, empty_projection
from lsketch.stream.reservoirs import SAMPLERS, empty_reservoir
from lsketch.stream.shrink import ALPHAS
from lsketch.stream.summary import RandomSummary, Summary

METHODS = (*ALPHAS, *SAMPLERS, *PROJECTIONS)
_COUNTING = (RandomSummary, CenteredDirections)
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

    With a strength t, Frequent Directions guarantees for every stream A and every k < t that
    `|A^T A - B^T B|_2 <= |A - A_k|_F^2 / (t - k)`, and that projecting A on the first k rows of B
    has at most `t / (t - k)` times the least squared error. The other methods are random, and
    `B^T B` is an unbiased estimate of `A^T A`. All but "lazy_fd" are from Desai, Ghashami and
    Phillips, "Improved Practical Matrix Sketching with Guarantees".

    Args:
        key: A JAX random key. The variants of Frequent Directions draw nothing, and take None.
        method: A variant of Frequent Directions, with its strength:
            "lazy_fd": `alpha * size`. The fastest and the most accurate, with a buffer of about
            `3 * size` rows. The others hold `size` rows.
            "fd": `size`. "compensative_fd": the same, and keeps the Frobenius norm.
            "alpha_fd": `alpha * size`.
            "fast_fd", "fast_alpha_fd": half the strength, with far fewer steps.
            "space_saving": `(size - 1) / 2`, and keeps the Frobenius norm.
            "isvd": no guarantee.
            Or a sampler by squared row norm: "norm" (with replacement), "priority" or "varopt".
            Or a projection: "signs", "hashing" (CountSketch) or "osnap".
        size: The number of rows of B.
        width: The length of a row.
        alpha: From 0 to 1, where the strength names it. By default 0.2, and 0.4 for "lazy_fd".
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
    for name, value, methods in (("alpha", alpha, ALPHAS), ("nonzeros", nonzeros, PROJECTIONS)):
        if value is not None and method not in methods:
            raise ValueError(f"The method {method!r} has no {name}: leave it out.")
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
    block = as_block(block, "The block")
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
    dtype, name = state.rows.dtype, "The block"
    with one_blas_thread():
        if isinstance(state, CenteredDirections):
            for chunk, count, shift in each_shifted_chunk(block, dtype, name):
                jax.block_until_ready(state)  # reading runs ahead by one chunk at most
                state = _add_shifted(state, chunk, np.int32(count), shift)
        else:
            for chunk, count in each_chunk(block, dtype, name, state.takes_sparse):
                jax.block_until_ready(state)
                add: Callable = type(state)._add if scipy.sparse.issparse(chunk) else _add
                state = add(state, chunk, np.int32(count))
        return jax.block_until_ready(state)


@on_any_mesh
def merge(first: State, second: State) -> State:
    """The summary of one stream followed by another, with the same guarantee as one pass.

    Both must come from `init` with the same options, and random ones from different keys, which
    is checked only against the first stream in each. Any order of merges will do. A sampler
    numbers the rows of `second` after those of `first`.
    """
    _check_state(first)
    _check_state(second)
    layouts = [(jax.tree.structure(s), s.rows.shape, s.rows.dtype) for s in (first, second)]
    if layouts[0] != layouts[1]:
        raise ValueError(
            f"Cannot merge {_describe(first)} with {_describe(second)}: make both with the same "
            "arguments of init."
        )
    if isinstance(second, _COUNTING) and not is_traced(second):
        _check_length(first, int(second.count))
    if isinstance(second, RandomSummary) and not is_traced(first, second):
        assert isinstance(first, RandomSummary)
        if first.count and second.count and np.array_equal(first.seed, second.seed):
            raise ValueError(
                "Both summaries come from one key, so their merge would be biased: give each "
                "stream its own, from jax.random.split."
            )
        if not first.count:  # keeps the key that is in use, for the check in the next merge
            return second
    with one_blas_thread():
        return jax.block_until_ready(_merge(first, second))


@on_any_mesh
def read(state: Summary) -> Float[Array, "size width"]:
    """The sketch B of all rows so far. The stream can go on afterwards.

    For Frequent Directions, B is `s[:, None] * vt`: orthogonal rows, the longest first. Rows that
    the stream was too short, or too narrow, to fill are zero.
    """
    _check_state(state)
    return _read(state)


@jax.jit
@unbatched_on_cpu
def _add(state: Any, chunk: Array, count: Array) -> Any:
    return state._add(chunk, count)


@jax.jit
@unbatched_on_cpu
def _add_shifted(state: Any, chunk: Array, count: Array, shift: Array) -> Any:
    return state.add_shifted(chunk, count, shift)


@jax.jit
@unbatched_on_cpu
def _merge(first: Any, second: Any) -> Any:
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
    most = np.iinfo(np.int32).max
    if isinstance(state, _COUNTING) and not is_traced(state) and int(state.count) + more > most:
        raise ValueError(f"This summary counts at most {most} rows: start another for the rest.")


def _describe(state: Summary) -> str:
    extras = [f", {n} {getattr(state, n)}" for n in ("alpha", "nonzeros") if hasattr(state, n)]
    if isinstance(state, CenteredDirections):
        extras.append(", centred")
    return f"{state.method} ({state.size} x {state.width}, {state.rows.dtype}{''.join(extras)})"
