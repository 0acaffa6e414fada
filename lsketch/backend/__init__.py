"""The few operations that differ between NumPy and JAX.

The engine's mathematics is written once. It asks `backend_of` for the module that suits its
arrays, `on_numpy` or `on_jax`, which have the same names: the array namespace `xp`, loops and
branches, guarded factorisations, and the scatter and search of the clustering. `arrays.py` and
`whitening.py` serve both. The other modules here are parts of the JAX backend.
"""

import functools
import importlib
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any
"""A NumPy or a JAX array."""

_NUMPY_TYPES = np.ndarray, np.generic


def backend_of(x: Array) -> Any:
    """The backend for arrays like `x`. JAX's is imported only when one of its arrays is seen."""
    return _load("on_numpy" if isinstance(x, _NUMPY_TYPES) else "on_jax")


@functools.cache
def _load(name: str) -> Any:
    return importlib.import_module(f"lsketch.backend.{name}")
