"""Arrays on a mesh with Explicit axes, such as `jax.make_mesh` gives."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from lsketch.core.checks import is_traced

Function = TypeVar("Function", bound=Callable)


def on_any_mesh(function: Function) -> Function:
    """Lets XLA place the steps of `function`. Its results, all arrays, are then replicated.

    On Explicit axes, every gather and every product would have to name its result's sharding.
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

        whole = NamedSharding(mesh, PartitionSpec())
        placed = jax.sharding.auto_axes(with_arrays, axes=mesh.explicit_axes, out_sharding=whole)
        with _context(mesh, arrays):
            return placed(arrays)

    return cast(Function, run)


def off_the_mesh(function: Function) -> Function:
    """For a function that reads its data on the host, and places its own arrays."""

    @functools.wraps(function)
    def run(*arguments: Any, **options: Any) -> Any:
        arrays = [argument for argument in arguments if isinstance(argument, jax.Array)]
        if not jax.sharding.get_abstract_mesh().explicit_axes or is_traced(arrays):
            return function(*arguments, **options)
        with jax.set_mesh(None):
            return function(*map(_key_off_the_mesh, arguments), **options)

    return cast(Function, run)


def _may_be_on_a_mesh(array: jax.Array) -> bool:
    """A quick first look: asking for every array's type takes a twentieth of a solve."""
    return isinstance(array, jax.core.Tracer) or isinstance(array.sharding, NamedSharding)


def _key_off_the_mesh(argument: Any) -> Any:
    """A key that was made inside `set_mesh` lies on the mesh, and so would all that it draws."""
    if not isinstance(argument, jax.Array):
        return argument
    if not jax.dtypes.issubdtype(argument.dtype, jax.dtypes.prng_key):
        return argument
    data: Any = np.asarray(jax.random.key_data(argument))
    return jax.random.wrap_key_data(data, impl=jax.random.key_impl(argument))


def _context(mesh: Any, arrays: dict) -> Any:
    """Outside `jit`, a step with no input on the mesh needs to know its devices too."""
    if is_traced(arrays):
        return jax.sharding.use_abstract_mesh(mesh)
    shardings = (array.sharding for array in arrays.values())
    concrete: Any = next(x.mesh for x in shardings if isinstance(x, NamedSharding))
    return jax.set_mesh(concrete)


def _is_plain_data(node: Any) -> bool:
    """A source of blocks, or a matrix written as lists, which would take long to flatten."""
    if isinstance(node, list):
        return bool(node) and isinstance(node[0], list | float | int)
    return hasattr(node, "__iter__") and not isinstance(node, tuple | dict)
