"""Options for XLA's CPU compiler, for programs that suit its defaults badly."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from lsketch.core.checks import is_traced

# These halve the time to compile. Learning works in matrix products, which they leave alone.
QUICK_OPTIONS = (
    ("xla_backend_optimization_level", 1),
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_llvm_disable_expensive_passes", True),
)


def generator_of(key: PRNGKeyArray) -> np.random.Generator:
    """Draws on the host: each draw or sort inside a program adds a tenth of a second to compile."""
    data = jax.random.key_data(key)
    if is_traced(data):
        raise TypeError("Learning runs from Python: call it outside jit, vmap and grad.")
    return np.random.default_rng(np.asarray(data))


@functools.lru_cache(maxsize=64)
def jit_quickly(function: Callable, *static: str) -> Callable:
    """`jax.jit`, with `static` naming arguments. The result cannot be called inside another."""
    return jax.jit(function, static_argnames=static, compiler_options=known_options(QUICK_OPTIONS))


@functools.cache
def known_options(options: tuple[tuple[str, Any], ...]) -> dict[str, Any]:
    """Those of the options that this XLA has: they come and go."""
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
