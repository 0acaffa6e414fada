"""`low_rank_each` on a Dask cluster. Other functions take a Dask matrix as it is."""

import contextlib
import functools
import sys
import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from lsketch.adaptive.chains import Tally, solve_each
from lsketch.adaptive.plan import check_options
from lsketch.core.checks import check_key, check_rank
from lsketch.core.matrices import (
    as_matrix,
    check_known_shape,
    is_dask,
    is_x64_on,
    unwrap_dask,
    working_dtype,
)
from lsketch.core.text import listing
from lsketch.solvers.results import LowRank, as_factors

__all__ = ["low_rank_each"]


def low_rank_each(
    key: PRNGKeyArray, stack: Any, *, rank: int, tolerance: float = 0.005, center: bool = False
) -> LowRank:
    """`lsketch.low_rank_each` for a Dask array, with lazy results. Each block learns for itself.

    Nothing is computed yet. Compute or store the results in one call, as in `dask.compute(u, s,
    vt)` or `dask.array.store`, or each call solves the blocks again. They depend only on the key,
    the data and where the blocks are cut. A block that misses the tolerance warns the client.

    Args:
        key: A JAX random key.
        stack: A Dask array of shape (count, n, d), or an xarray `DataArray` that wraps one. Blocks
            of a few dozen whole matrices suit it. Blocks that cut a matrix are joined first.
        rank: At most the smaller of n and d.
        tolerance: The relative excess to aim at.
        center: Whether to subtract each matrix's column means first. The result then has them as
            its attribute `mean`, of shape (count, d).

    Returns:
        Dask arrays `(u, s, vt)`, of shapes (count, n, rank), (count, rank) and (count, rank, d).

    Examples:
        >>> import dask.array as da
        >>> u, s, vt = lsketch.distributed.low_rank_each(key, da.ones((6, 30, 8)), rank=2)
        >>> u.shape
        (6, 30, 2)
    """
    check_key(key)
    check_options(rank, tolerance, center)
    stack = _in_whole_matrices(unwrap_dask(stack))
    _, n, d = stack.shape
    rank = check_rank(rank, size=rank, shape=(n, d))
    shapes = {"u": (n, rank), "s": (rank,), "vt": (rank, d)}
    if center:
        shapes["mean"] = (d,)
    # A Dask task has one result, so a structured dtype holds all of a matrix's factors.
    record = np.dtype([(name, working_dtype(stack.dtype), shape) for name, shape in shapes.items()])
    options = {"rank": rank, "tolerance": tolerance, "center": center, "x64": is_x64_on()}
    solve = functools.partial(
        _solve_block, np.asarray(jax.random.key_data(key)).tolist(), record, options
    )
    records = stack.map_blocks(solve, drop_axis=(1, 2), meta=np.empty(0, record), token="low-rank")
    return as_factors([records[name] for name in shapes])


def _in_whole_matrices(stack: Any) -> Any:
    """Checks the stack, and rechunks it if a block holds only part of a matrix."""
    if not is_dask(stack):
        raise TypeError(
            f"stack must be a Dask array, not {type(stack).__name__}: wrap it with "
            "dask.array.from_array, or use lsketch.low_rank_each."
        )
    check_known_shape(stack, "stack")
    if stack.ndim != 3:
        raise ValueError(
            f"stack must have the shape (count, n, d), but has {stack.shape}: reshape it, or for "
            "one large matrix use lsketch.low_rank."
        )
    as_matrix(np.broadcast_to(np.zeros((), stack.dtype), stack.shape[1:]), "Each matrix")
    if stack.numblocks[1:] == (1, 1):
        return stack
    return stack.rechunk({0: "auto", 1: -1, 2: -1})


def _solve_block(
    seed: list[int], record: np.dtype, options: dict, block: Any, block_info: dict
) -> np.ndarray:
    """A record of factors for each matrix of one block. Its place in the stack varies the seed."""
    first = block_info[0]["array-location"][0][0]
    records, tally = np.empty(len(block), record), Tally(options["tolerance"])
    random = np.random.default_rng([*seed, first])
    solved = solve_each(random, block, lambda i: f"Matrix {first + i}", must_copy=False, **options)
    with contextlib.closing(solved):
        for index, (arrays, report) in enumerate(solved):
            records[index] = arrays
            tally.add(report)
    if missed := [first + index for index in tally.missed]:
        # On a worker, Python's own warning would reach only its log.
        warn = getattr(sys.modules.get("distributed"), "warn", warnings.warn)
        warn(
            f"The matrices {listing(missed)} miss the tolerance {tally.aim:g}. Raise "
            "it, or pass float64 data with jax_enable_x64 on.",
            RuntimeWarning,
        )
    return records
