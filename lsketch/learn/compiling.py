"""Saving on compilation in learning, whose programs run for only a few seconds each."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from lsketch.core.checks import is_traced

# On a CPU these halve the time to compile. The work is in matrix products, which they leave alone.
_QUICK_OPTIONS = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
}


def generator_of(key: PRNGKeyArray) -> np.random.Generator:
    """Draws on the host: each draw or sort inside a program adds a tenth of a second to compile."""
    if is_traced(data := jax.random.key_data(key)):
        raise TypeError("Learning runs from Python: call it outside jit, vmap and grad.")
    return np.random.default_rng(np.asarray(data))


@functools.lru_cache(maxsize=64)
def jit_quickly(function: Callable, *static: str) -> Callable:
    """`jax.jit`, with `static` naming arguments. The result cannot be called inside another."""
    return jax.jit(function, static_argnames=static, compiler_options=_known_options())


@functools.cache
def _known_options() -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: None, compiler_options=_QUICK_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:  # XLA's options come and go
        return {}
    return _QUICK_OPTIONS
