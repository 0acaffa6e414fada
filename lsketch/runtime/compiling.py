"""Shorter compile times: options for XLA's CPU compiler, and random draws outside of programs."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from lsketch.core.checks import is_traced

# These halve the time to compile. They do not slow matrix products, where learning spends its time.
QUICK_OPTIONS = (
    ("xla_backend_optimization_level", 1),
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_llvm_disable_expensive_passes", True),
)


def generator_of(key: PRNGKeyArray) -> np.random.Generator:
    """A NumPy generator seeded by a JAX key.

    Each random draw or sort inside a compiled program adds a tenth of a second to its compilation.
    """
    data = jax.random.key_data(key)
    if is_traced(data):
        raise TypeError("Learning runs from Python: call it outside jit, vmap and grad.")
    return np.random.default_rng(np.asarray(data))


@functools.lru_cache(maxsize=64)
def jit_quickly(function: Callable, *static: str) -> Callable:
    """`jax.jit` with `QUICK_OPTIONS`, and with the arguments named in `static` as static ones.

    JAX takes compiler options only at the top level, so do not call the result inside a `jit`.
    """
    return jax.jit(function, static_argnames=static, compiler_options=known_options(QUICK_OPTIONS))


@functools.cache
def known_options(options: tuple[tuple[str, Any], ...]) -> dict[str, Any]:
    """The `options` that the installed XLA accepts, which vary by version. Empty off the CPU."""
    if jax.default_backend() != "cpu":
        return {}
    if _compiles_with(dict(options)):
        return dict(options)
    return {name: value for name, value in options if _compiles_with({name: value})}


def _compiles_with(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
