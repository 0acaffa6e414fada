"""`a @ x` and `a.T @ y` as one JAX primitive, whose gradient in `a` is a single product.

As two operations, each would give a gradient as large as `a`, and XLA would keep both to add them.
JAX's simpler ways to state a transpose do not work under `vmap`.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Inexact

from lsketch.backend.arrays import matmul

_PRIMITIVE = Primitive("both_products")
_PRIMITIVE.multiple_results = True


def both_products(
    a: Inexact[Array, "*batch n d"],
    x: Inexact[Array, "*batch d m"],
    y: Inexact[Array, "*batch n m"],
) -> list[Array]:
    """`a @ x` and `a.T @ y`, for arrays of one dtype."""
    return _PRIMITIVE.bind(a, x, y)


def _products(a: Array, x: Array, y: Array) -> list[Array]:
    return [matmul(a, x), matmul(y.mT, a).mT]


def _jvp(primals: tuple, tangents: tuple) -> tuple:
    (a, x, y), (da, dx, dy) = primals, tangents
    terms = [] if type(da) is ad.Zero else [both_products(da, x, y)]
    if type(dx) is not ad.Zero or type(dy) is not ad.Zero:
        terms.append(_products(a, ad.instantiate_zeros(dx), ad.instantiate_zeros(dy)))
    return both_products(a, x, y), [sum(parts[1:], parts[0]) for parts in zip(*terms, strict=True)]


def _transpose(cotangents: list, _: Any, x: Array, y: Array) -> list:
    for_x, for_y = map(ad.instantiate_zeros, cotangents)
    left, right = jnp.concatenate([for_x, y], axis=-1), jnp.concatenate([x, for_y], axis=-1)
    return [matmul(left, right.mT), None, None]


def _batched(arrays: tuple, axes: tuple) -> tuple:
    pairs = list(zip(arrays, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    return both_products(*(batching.bdim_at_front(x, axis, size) for x, axis in pairs)), (0, 0)


_PRIMITIVE.def_impl(_products)
_PRIMITIVE.def_abstract_eval(lambda *types: jax.make_jaxpr(_products)(*types).out_avals)
mlir.register_lowering(_PRIMITIVE, mlir.lower_fun(_products))
ad.primitive_jvps[_PRIMITIVE] = _jvp
ad.primitive_transposes[_PRIMITIVE] = _transpose
batching.primitive_batchers[_PRIMITIVE] = _batched
