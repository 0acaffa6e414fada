"""The state of a stream as named arrays, and back."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from lsketch.backend.transfer import to_float
from lsketch.stream.centered import CenteredDirections
from lsketch.stream.interface import init
from lsketch.stream.summary import Summary

_OPTIONAL = ("rounding",)  # a file may lack these fields, which then keep their initial values


def arrays_of_summary(state: Summary) -> dict[str, np.ndarray]:
    """Every field of the state as an array, under the field's name."""
    fields = dataclasses.fields(state)
    arrays = {field.name: np.asarray(getattr(state, field.name)) for field in fields}
    if isinstance(state, CenteredDirections):
        arrays["center"] = np.asarray(True)
    return arrays


def build_summary(read: Callable[..., np.ndarray], center: bool) -> Summary:
    """Rebuilds a state from the arrays that `read(name)` gives, and refuses inconsistent ones."""
    rows = to_float(read("rows"), "rows")
    size = read("size").item()
    if rows.ndim != 2 or not 0 < size <= len(rows):
        raise ValueError(f"rows has the shape {rows.shape}, which does not fit the size {size}")
    method = read("method").item()
    start = functools.partial(init, method=method, size=size, width=rows.shape[1], dtype=rows.dtype)
    plain = start(jax.random.key(0))  # shows which options the method has
    options = {name: read(name).item() for name in ("alpha", "nonzeros") if hasattr(plain, name)}
    state = start(jax.random.key(0), center=center, **options)

    def restore(path: tuple, blank: jax.Array) -> jax.Array:
        name = path[0].name
        array = read(name, np.asarray(blank)) if name in _OPTIONAL else read(name)
        if (array.shape, array.dtype.kind) != (blank.shape, blank.dtype.kind):
            raise ValueError(f"{name} must be {blank.dtype} of shape {blank.shape}")
        if array.dtype.kind == "f":
            return jnp.asarray(to_float(array, name), blank.dtype)
        return jnp.asarray(array, blank.dtype)

    state = jax.tree.map_with_path(restore, state)
    if not state._is_consistent():
        raise ValueError("its counters do not fit its rows")
    return state
