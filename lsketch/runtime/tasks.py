"""JAX functions as Dask tasks. Dask does all scheduling and transport."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lsketch.core.extras import import_extra

_FAN_IN = 4  # how many results each task of `in_a_tree` combines


class Parcel:
    """A pytree packed for transport between Dask workers.

    Its JAX arrays travel as NumPy arrays, so that a worker without x64 does not round them.
    """

    def __init__(self, tree: Any) -> None:
        leaves, self._structure = jax.tree.flatten(tree)
        self._leaves = [_pack(leaf) for leaf in leaves]

    def open(self) -> Any:
        """The original pytree."""
        leaves = [unpack(data) if unpack else data for unpack, data in self._leaves]
        return jax.tree.unflatten(self._structure, leaves)

    def __sizeof__(self) -> int:
        # Dask reads this size to decide when to spill results to disk.
        return sum(getattr(data, "nbytes", 0) for _, data in self._leaves)


def task(function: Callable, *arguments: Any) -> Any:
    """A delayed call of `function`, under the caller's x64 setting.

    Any `Parcel` among the arguments is opened for `function`, whose result is packed as a `Parcel`.
    """
    delayed = import_extra("dask", "dask").delayed
    return delayed(_run, pure=False)(function, jax.config.read("jax_enable_x64"), *arguments)


def in_a_tree(combine: Callable, tasks: Sequence) -> Any:
    """A task that reduces the results of `tasks` by the binary `combine`, in order, in a tree."""
    while len(tasks) > 1:
        groups = (tasks[start : start + _FAN_IN] for start in range(0, len(tasks), _FAN_IN))
        tasks = [task(functools.partial(_fold, combine), *group) for group in groups]
    return tasks[0]


def compute(tasks: Sequence) -> list:
    """The tasks' results, computed by the user's `distributed.Client` or else in local threads."""
    return [parcel.open() for parcel in import_extra("dask", "dask").compute(*tasks)]


def spanning(a: Any, axis: int) -> Any:
    """The Dask matrix with a single chunk along `axis`. If rechunked, it is cut the other way."""
    return a if len(a.chunks[axis]) == 1 else a.rechunk({axis: -1, 1 - axis: "auto"})


def spans(chunks: Sequence[int]) -> Iterator[tuple[int, int]]:
    """Where each block starts and stops along one axis."""
    return itertools.pairwise(itertools.accumulate(chunks, initial=0))


def _run(function: Callable, x64: bool, *arguments: Any) -> Parcel:
    with jax.enable_x64(x64):
        return Parcel(function(*(x.open() if isinstance(x, Parcel) else x for x in arguments)))


def _fold(combine: Callable, *results: Any) -> Any:
    return functools.reduce(combine, results)


def _pack(leaf: Any) -> tuple[Callable | None, Any]:
    """A leaf as plain data, and the function that restores it."""
    if not isinstance(leaf, jax.Array):
        return None, leaf
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        unpack = functools.partial(_as_key, str(jax.random.key_impl(leaf)))
        return unpack, np.asarray(jax.random.key_data(leaf))
    return jnp.asarray, np.asarray(leaf)


def _as_key(implementation: str, data: Any) -> jax.Array:
    return jax.random.wrap_key_data(data, impl=implementation)
