"""The twins, for Dask arrays, of the functions that work on blocks where they lie."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from lsketch.columns.greedy import check_column_count
from lsketch.columns.selection import Plan, select_columns
from lsketch.core.checks import check_choice, check_key, check_rank
from lsketch.core.dispatch import is_dask, on_dask
from lsketch.core.matrices import working_dtype
from lsketch.distributed.products import blockwise_product
from lsketch.distributed.tasks import Parcel, check_array, compute, in_a_tree, spans, task
from lsketch.sketches.base import Sketch, check_sketch
from lsketch.sketches.dense import DenseSketch
from lsketch.sketches.random import identity_sketch
from lsketch.solvers.one_sided import LowRank, Options, checked_solve, solve_with
from lsketch.solvers.regression import regress
from lsketch.solvers.results import check_result
from lsketch.stream.interface import frequent_directions, init, merge, read, update
from lsketch.stream.shrink import ALPHAS


@on_dask(checked_solve)
def _low_rank(sketch: Sketch, a: Any, key: Any, options: Options) -> tuple[LowRank, Any]:
    check_sketch(sketch)
    check_array(a, "a")
    check_rank(options.rank, size=sketch.shape[0], shape=a.shape)
    sketched = blockwise_product(sketch, a, checked_as="a")
    factors, estimate = solve_with(
        sketched,
        lambda x: blockwise_product(DenseSketch(x.T), a.T).T,
        lambda x: blockwise_product(DenseSketch(x), a),
        key,
        options,
    )
    check_result(factors.s, sketch, sketched)
    return factors, estimate


@on_dask(regress)
def _regress(sketch: Sketch, a: Any, b: Any) -> Array:
    check_array(a, "a")
    if np.shape(b)[:1] != a.shape[:1]:
        raise ValueError(
            f"a has {a.shape[0]} rows, so b must too, but has the shape {np.shape(b)}."
        )
    sketched = blockwise_product(sketch, a, checked_as="a")
    target = blockwise_product(sketch, b, checked_as="b") if is_dask(b) else sketch @ b
    return regress(identity_sketch(len(sketched), len(sketched), sketched.dtype), sketched, target)


@on_dask(frequent_directions)
def _frequent_directions(
    rows: Any, *, size: int, alpha: float | None = None, method: str = "lazy_fd"
) -> Array:
    check_choice("method", method, ALPHAS)
    if not rows.size:
        return frequent_directions(np.zeros(rows.shape), size=size, alpha=alpha, method=method)
    check_array(rows, "rows")
    dtype = working_dtype(rows.dtype)
    start = Parcel(init(None, method, size=size, width=rows.shape[1], alpha=alpha, dtype=dtype))
    states = [task(update, start, block) for block in _whole(rows, axis=1).to_delayed().ravel()]
    return compute([task(read, in_a_tree(merge, states))])[0]


@on_dask(select_columns)
def _select_columns(
    key: PRNGKeyArray, a: Any, *, count: int, p: float = 1.0, **options: Any
) -> Array:
    check_key(key)
    check_array(a, "a")
    plan, a = Plan(count=check_column_count(count, a.shape[1]), p=p, **options), _whole(a, axis=0)
    typed = key if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else jax.random.wrap_key_data(key)
    kind, data = str(jax.random.key_impl(typed)), Parcel(jax.random.key_data(typed))
    serve = functools.partial(_serve, plan, kind, len(a.chunks[1]))
    servers = zip(a.to_delayed().ravel(), spans(a.chunks[1]), strict=True)
    coresets = compute([task(serve, data, block, start) for block, (start, _) in servers])
    return plan.choose(key, coresets).indices


def _serve(plan: Plan, kind: str, servers: int, data: Array, block: Any, start: int) -> Any:
    return plan.serve(jax.random.wrap_key_data(data, impl=kind), block, start, servers)


def _whole(a: Any, axis: int) -> Any:
    """Blocks that span `axis`. Joined ones are cut to Dask's usual size the other way."""
    return a if len(a.chunks[axis]) == 1 else a.rechunk({axis: -1, 1 - axis: "auto"})
