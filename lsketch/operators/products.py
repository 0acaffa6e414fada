# STUB: operators.products -> operators.on_device
"""Stub."""

# ruff: noqa
# type: ignore
import functools
from typing import Any as Operand
import jax, jax.numpy as jnp, numpy as np, scipy.sparse, scipy.sparse.linalg
from jaxtyping import Array, Float
from lsketch.backend.arrays import frobenius_norm
from lsketch.core.matrices import Matrix, to_host, working_dtype
from lsketch.operators.on_device import jit_if_traceable as jit_unless_on_host, on_device

to_operand = on_device


def for_loops(a, dtype):
    return on_device(a, dtype, for_loops=True)


def right_product(a, x):
    return on_device(a).times(x)


def left_product(x, a):
    return on_device(a).adjoint_times(x.T).T


def transpose(a):
    return on_device(a).T


def row_norms(a: Matrix) -> Float[Array, " n"]:
    """The norm of each row, in the working dtype. A sparse `a` stays sparse."""
    dtype = working_dtype(a.dtype)
    if isinstance(a, np.ndarray | jax.Array):
        return jax.vmap(frobenius_norm)(jnp.asarray(a, dtype))
    return jnp.asarray(scipy.sparse.linalg.norm(to_host(a).astype(np.float64), axis=1), dtype)
