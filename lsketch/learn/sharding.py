"""Training data that is split over the devices of a mesh, and steps that run on all of them.

Each device draws its share of a batch from its own matrices. Only means of scores and gradients
pass between devices, and every device holds the whole sketch.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from lsketch.runtime.compiling import jit_quickly
from lsketch.runtime.meshes import off_the_mesh

Axes: TypeAlias = tuple[str, ...]
"""The names of the mesh's axes inside a step; empty on one device."""
Data = TypeVar("Data")


@off_the_mesh
def shard(data: Data, mesh: Mesh) -> Data:
    """Spreads examples over a mesh, for `search_positions` and `train_values`.

    With several processes, each calls this with its own examples, and then makes the same calls
    with the same keys. Examples are repeated until all devices have equally many.

    Args:
        data: A pytree of arrays whose leading axis counts the examples, as from `compress`.
        mesh: Any `jax.sharding.Mesh`. All its axes split the examples.

    Returns:
        The same pytree, with the leading axis of each array split over the devices.
    """
    check_mesh(mesh)
    leaves, structure = jax.tree.flatten(data)
    count = len(leaves[0])
    local_devices = len(mesh.local_devices)
    # Each process sends the others its number of examples per device, and the examples' shapes.
    dimensions = [length for leaf in leaves for length in leaf.shape[1:]]
    layout = np.array([math.ceil(count / local_devices), *dimensions])
    layouts = multihost_utils.process_allgather(layout) if mesh.is_multi_process else layout[None]
    if (layouts[:, 1:] != layout[None, 1:]).any():
        raise ValueError(
            "The processes' training data differ in shape: give all of them matrices of one "
            "height, and of one width if that is below three times the size."
        )
    per_device = layouts[:, 0].max()
    order = np.arange(local_devices * per_device) % count
    plain = Mesh(mesh.devices, mesh.axis_names)
    sharding = NamedSharding(plain, PartitionSpec(plain.axis_names))
    spread = functools.partial(jax.make_array_from_process_local_data, sharding)
    return jax.tree.unflatten(structure, [spread(np.asarray(leaf)[order]) for leaf in leaves])


def check_mesh(mesh: Any) -> None:
    """Refuses anything but a mesh with a device in this process."""
    if not isinstance(mesh, Mesh) or not mesh.local_devices:
        raise TypeError(
            "mesh must be a jax.sharding.Mesh with a device in this process, such as "
            f'jax.sharding.Mesh(jax.devices(), "data"), not {mesh!r}.'
        )


class DataParallelStep:
    """A function compiled to run on every device that holds a part of `data`.

    Calling the object with `arguments` runs `step(data, *arguments, axes=axes, **static)`. On a
    mesh, `step` sees only its own device's examples, and must return the same result on every
    device.
    """

    def __init__(self, step: Callable, data: Any, **static: Any) -> None:
        first = jax.tree.leaves(data)[0]
        sharding = getattr(first, "sharding", None)
        self._mesh = None
        if isinstance(sharding, NamedSharding) and not sharding.is_fully_replicated:
            self._mesh = sharding.mesh
        self._data = data
        self._count = len(first)
        self._compiled = _compile(step, self._mesh, **static)

    def __call__(self, *arguments: Any) -> Any:
        """Runs the step."""
        results = self._compiled(self._data, arguments)
        if self._mesh is None:
            return results
        # All devices hold the same results. As plain arrays, they can be used outside the mesh.
        return jax.tree.map(lambda x: jnp.asarray(np.asarray(x)), results)

    def draw_batch(self, random: np.random.Generator, size: int) -> np.ndarray:
        """For each device, a row of distinct indices into its own examples."""
        devices = self._mesh.size if self._mesh else 1
        examples = self._count // devices
        drawn = min(math.ceil(size / devices), examples)
        rows = [random.choice(examples, drawn, replace=False) for _ in range(devices)]
        return np.array(rows, np.int32)


def mean_over(axes: Axes, tree: Data) -> Data:
    """The mean over the devices, inside a step."""
    return lax.pmean(tree, axes) if axes else tree


def own_row(axes: Axes, rows: Array) -> Array:
    """The row of `rows` that belongs to this device, inside a step."""
    return rows[lax.axis_index(axes) if axes else 0]


@functools.lru_cache(maxsize=64)
def _compile(step: Callable, mesh: Any, **static: Any) -> Callable:
    def call(data: Any, arguments: tuple) -> Any:
        return step(data, *arguments, axes=mesh.axis_names if mesh else (), **static)

    if mesh is None:
        return jit_quickly(call)
    split = PartitionSpec(mesh.axis_names)
    whole = PartitionSpec()
    return jit_quickly(
        jax.shard_map(call, mesh=mesh, in_specs=(split, whole), out_specs=whole, check_vma=False)
    )
