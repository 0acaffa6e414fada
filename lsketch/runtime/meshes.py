"""Decorators that let functions run under a mesh with Explicit axes, as `jax.make_mesh` gives.

On Explicit axes, an array's sharding is part of its type, so every gather and every product would
have to name its result's sharding. On Auto axes, XLA chooses the shardings.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from lsketch.core.checks import is_traced

Function = TypeVar("Function", bound=Callable)


def on_any_mesh(function: Function) -> Function:
    """Runs `function` with Auto axes if an argument lies on a mesh with Explicit axes.

    The results, which must all be arrays, are then replicated on every device.
    """

    @functools.wraps(function)
    def run(*arguments: Any, **options: Any) -> Any:
        leaves, structure = jax.tree.flatten((arguments, options), is_leaf=_is_plain_data)
        arrays = {place: leaf for place, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
        meshes = (jax.typeof(x).sharding.mesh for x in arrays.values() if _may_be_on_a_mesh(x))
        mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
        if mesh is None:
            return function(*arguments, **options)

        def with_arrays(new: dict) -> Any:
            merged = [new.get(place, leaf) for place, leaf in enumerate(leaves)]
            new_arguments, new_options = jax.tree.unflatten(structure, merged)
            return function(*new_arguments, **new_options)

        replicated = NamedSharding(mesh, PartitionSpec())
        axes = mesh.explicit_axes
        with_auto_axes = jax.sharding.auto_axes(with_arrays, axes=axes, out_sharding=replicated)
        with _mesh_context(mesh, arrays):
            return with_auto_axes(arrays)

    return cast(Function, run)


def off_the_mesh(function: Function) -> Function:
    """Runs `function` outside the caller's `jax.set_mesh`, if that mesh has Explicit axes.

    It suits a function that reads its data on the host, and places its own arrays.
    """

    @functools.wraps(function)
    def run(*arguments: Any, **options: Any) -> Any:
        arrays = [argument for argument in arguments if isinstance(argument, jax.Array)]
        if not jax.sharding.get_abstract_mesh().explicit_axes or is_traced(arrays):
            return function(*arguments, **options)
        with jax.set_mesh(None):
            return function(*map(_key_off_the_mesh, arguments), **options)

    return cast(Function, run)


def _may_be_on_a_mesh(array: jax.Array) -> bool:
    """A cheap test before `jax.typeof`, which on every array would take a twentieth of a solve."""
    return isinstance(array, jax.core.Tracer) or isinstance(array.sharding, NamedSharding)


def _key_off_the_mesh(argument: Any) -> Any:
    """A random key copied off the mesh; any other argument as it is.

    A key that was made inside `set_mesh` lies on the mesh, and so would every array drawn from it.
    """
    if not isinstance(argument, jax.Array):
        return argument
    if not jax.dtypes.issubdtype(argument.dtype, jax.dtypes.prng_key):
        return argument
    data: Any = np.asarray(jax.random.key_data(argument))
    return jax.random.wrap_key_data(data, impl=jax.random.key_impl(argument))


def _mesh_context(mesh: Any, arrays: dict) -> Any:
    """A context that makes `mesh` the current one.

    Outside `jit` it must name the devices, for any operation that has no input on the mesh.
    """
    if is_traced(arrays):
        return jax.sharding.use_abstract_mesh(mesh)
    shardings = (array.sharding for array in arrays.values())
    concrete: Any = next(x.mesh for x in shardings if isinstance(x, NamedSharding))
    return jax.set_mesh(concrete)


def _is_plain_data(node: Any) -> bool:
    """Whether `node` is a source of blocks or a matrix as nested lists: too slow to flatten."""
    if isinstance(node, list):
        return bool(node) and isinstance(node[0], list | float | int)
    return hasattr(node, "__iter__") and not isinstance(node, tuple | dict)
