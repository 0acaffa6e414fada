"""`lax`'s control flow, made to work inside `shard_map` too.

There the type of each value says over which mesh axes it varies. A loop's start must have the type
of its body's result, and two branches must have one type. A constant, such as zeros, varies over no
axis, so these functions cast it to vary like the rest.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax


def while_loop(goes_on: Callable, body: Callable, start: Any) -> Any:
    """`lax.while_loop`."""
    axes = _varying_axes(start, lambda: (body(start), goes_on(start)))
    if axes:
        return lax.while_loop(goes_on, lambda x: _vary(body(x), axes), _vary(start, axes))
    return lax.while_loop(goes_on, body, start)


def fori_loop(first: Any, stop: Any, body: Callable, start: Any) -> Any:
    """`lax.fori_loop`."""
    axes = _varying_axes(start, lambda: body(jax.numpy.asarray(first), start))
    if axes:
        return lax.fori_loop(first, stop, lambda i, x: _vary(body(i, x), axes), _vary(start, axes))
    return lax.fori_loop(first, stop, body, start)


def cond(is_so: Any, if_so: Callable, if_not: Callable, *operands: Any) -> Any:
    """`lax.cond`."""
    axes = _varying_axes(is_so, lambda: (if_so(*operands), if_not(*operands)))
    if not axes:
        return lax.cond(is_so, if_so, if_not, *operands)
    return lax.cond(
        is_so, lambda *x: _vary(if_so(*x), axes), lambda *x: _vary(if_not(*x), axes), *operands
    )


def _varying_axes(given: Any, results: Callable) -> frozenset:
    """The mesh axes over which the inputs or results vary. Outside `shard_map` there are none."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    types = [*map(jax.typeof, jax.tree.leaves(given)), *jax.make_jaxpr(results)().out_avals]
    return frozenset().union(*map(_axes_of, types))


def _axes_of(aval: Any) -> frozenset:
    return aval.manual_axis_type.varying


def _vary(tree: Any, axes: frozenset) -> Any:
    def vary(leaf: Any) -> Any:
        missing = axes - _axes_of(jax.typeof(leaf))
        return lax.pcast(leaf, tuple(sorted(missing)), to="varying") if missing else leaf

    return jax.tree.map(vary, tree)


def mixing_with_reals(dtype: np.dtype) -> contextlib.AbstractContextManager:
    """Lets arrays of a complex `dtype` meet real ones, which strict promotion forbids."""
    return jax.numpy_dtype_promotion("standard") if dtype.kind == "c" else contextlib.nullcontext()
