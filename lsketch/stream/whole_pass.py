"""Summarising a whole stream in one call, by `init`, `update` and `read`."""

import itertools
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from lsketch.core.checks import check_choice, check_flag
from lsketch.core.matrices import Matrix, check_lazy_matrix, is_dask, unwrap_dask, working_dtype
from lsketch.operators.rounding import check_spread
from lsketch.runtime.meshes import on_any_mesh
from lsketch.runtime.tasks import Parcel, compute, in_a_tree, spanning, task
from lsketch.stream.blocks import each_block
from lsketch.stream.interface import init, merge, read, update
from lsketch.stream.shrink import ALPHAS
from lsketch.stream.summary import Summary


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
