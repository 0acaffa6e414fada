"""Turning NumPy arrays into JAX arrays."""

import functools
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from lsketch.core.matrices import (
    aligned_rows,
    as_real,
    check_finite,
    is_dense,
    largest_magnitude,
    to_numpy,
    working_dtype,
)

_SMALL_BYTES = 2**15


def own_copy(a: Any, dtype: DTypeLike) -> Array:
    """A JAX array that shares no memory with a NumPy array, which its owner might overwrite."""
    return jnp.asarray(np.array(a, dtype) if isinstance(a, np.ndarray) else a, dtype)


def to_float(a: Any, name: str) -> Array:
    """Returns a dense, finite array of real numbers as a JAX array in its working dtype."""
    a = as_real(a, name)
    if not is_dense(a):
        raise TypeError(f"{name} must be a dense array, not {type(a).__name__}.")
    with np.errstate(over="ignore"):  # reported below, as an infinity
        a = own_copy(a, working_dtype(a.dtype))
    check_finite(a, name)
    return a


def to_unit_scale(given: Any, name: str) -> Array:
    """Returns any finite matrix as a dense JAX array with a largest absolute entry of one."""
    a = to_numpy(given, name)
    dtype = working_dtype(a.dtype)
    scaled = np.divide(a, largest_magnitude(a, name) or 1, dtype=np.promote_types(a.dtype, dtype))
    return jnp.asarray(scaled, dtype)


def to_jax(tree: Any) -> Any:
    """Hands fresh NumPy results over to JAX, which may go on to share their memory."""

    def laid_out(x: Any) -> Any:  # JAX's own copy of a large array takes three times as long
        return aligned_rows(x, x.dtype) if x.nbytes > _SMALL_BYTES else np.asarray(x)

    arrays, structure = jax.tree.flatten(tree)
    is_placed = jax.default_device.value is not None or not jax.sharding.get_abstract_mesh().empty
    is_guarded = jax.transfer_guard_host_to_device.value not in (None, "allow")
    if is_placed or is_guarded or not _has_shortcut():
        return jax.tree.unflatten(structure, jax.device_put([laid_out(x) for x in arrays]))
    return jax.tree.unflatten(structure, [_put_directly(laid_out(x)) for x in arrays])


def _put_directly(x: np.ndarray) -> Array:
    """`jax.device_put(x)` without its Python, which takes a fifth of a small frame's solve."""
    kind, sharding, devices = _placement(x.shape, x.dtype, jax.enable_x64.value)
    return sys.modules["jaxlib.xla_client"].batched_device_put(kind, sharding, [x], devices, False)


@functools.lru_cache(maxsize=64)
def _placement(shape: tuple[int, ...], dtype: np.dtype, has_x64: bool) -> tuple:
    device = jax.local_devices()[0]
    kind = jax.core.ShapedArray(shape, jax.dtypes.canonicalize_dtype(dtype))
    return kind, jax.sharding.SingleDeviceSharding(device), [device]


@functools.cache
def _has_shortcut() -> bool:
    """Whether `_put_directly` works here. jaxlib does not promise to keep what it calls."""
    x = np.arange(3, dtype=np.float32)
    try:
        put = _put_directly(x)
        return jax.default_backend() == "cpu" and not put.committed and put.shape == x.shape
    except Exception:
        return False
