"""The common type of all sketching operators."""

import abc
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from lsketch.core.dispatch import takes_dask
from lsketch.core.matrices import Matrix, as_columns, as_real, working_dtype
from lsketch.core.meshes import on_any_mesh
from lsketch.core.products import Operand, jit_unless_scipy, to_operand


class Sketch(abc.ABC):
    """A linear map from n rows to `size` rows. Every sketch is a pytree."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """The pair (size, n)."""

    @property
    @abc.abstractmethod
    def dtype(self) -> np.dtype:
        """The type of the entries: float32 or float64."""

    @abc.abstractmethod
    def to_dense(self) -> Float[Array, "size n"]:
        """The sketch as an explicit matrix."""

    @abc.abstractmethod
    def _apply(self, a: Operand) -> Float[Array, "size d"]:
        """The product with an (n, d) matrix that `as_operand` has prepared, in its dtype."""

    def __matmul__(self, a: Matrix) -> Array:
        """Sketches a matrix (n, d) or a vector (n,), to a JAX array (size, d) or (size,).

        `a` may be a NumPy, JAX, SciPy sparse, BCOO or Dask array of any real dtype. A sparse one
        is never made dense. As in any product, a NaN in `a` gives a NaN in the result.
        """
        if isinstance(a, jax.Array):
            # The checks run once, when tracing: they take as long as a small product.
            return _compiled_product(self, a)
        return jax.block_until_ready(product(self, a))  # or the caller might overwrite `a` first


@takes_dask("a")
@on_any_mesh
def product(sketch: Sketch, a: Matrix) -> Array:
    """`sketch @ a`, with its checks."""
    a = as_real(a, "a")
    if a.ndim == 1:
        return product(sketch, as_columns(a))[:, 0]
    if a.ndim != 2:
        raise ValueError(
            f"A sketch multiplies a matrix or a vector, but a has shape {a.shape}: "
            "use jax.vmap for a batch."
        )
    return _apply(sketch, as_operand(sketch, a))


@jit_unless_scipy()
def _apply(sketch: Sketch, a: Operand) -> Array:
    return sketch._apply(a)


_compiled_product = jax.jit(product)


def check_sketch(sketch: Any) -> None:
    """Refuses anything but a `Sketch`."""
    if not isinstance(sketch, Sketch):
        raise TypeError(
            f"Expected a Sketch, but got {type(sketch).__name__}: check the order of the "
            "arguments, or wrap a plain matrix in DenseSketch."
        )


def as_operand(sketch: Sketch, a: Matrix) -> Operand:
    """Checks that the matrix `a` fits `sketch`, and casts it to the dtype of their product."""
    check_height(sketch, a)
    return to_operand(a, working_dtype(sketch.dtype, a.dtype))


def check_height(sketch: Sketch, a: Matrix) -> None:
    """Refuses a matrix with other rows than `sketch` takes."""
    n = sketch.shape[1]
    if a.shape[0] != n:
        fix = "transpose a" if a.shape[1] == n else f"use a sketch made for {a.shape[0]} rows"
        raise ValueError(
            f"The sketch takes matrices with {n} rows, but a has {a.shape[0]} rows: {fix}."
        )
