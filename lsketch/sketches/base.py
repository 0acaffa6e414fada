"""The common type of all sketching operators."""

import abc
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from lsketch.core.matrices import Matrix, as_columns, is_dask, unwrap_dask, working_dtype
from lsketch.operators import as_real_or_operator
from lsketch.operators.base import Operator
from lsketch.operators.products import Operand, jit_unless_on_host, to_operand
from lsketch.runtime.meshes import on_any_mesh

HostSketch: TypeAlias = np.ndarray | scipy.sparse.csc_array
"""A sketch as a NumPy or SciPy matrix, for products on the host: that is, outside JAX."""


class Sketch(abc.ABC):
    """A matrix S of shape (size, n), whose product `S @ A` stands in for a matrix A of n rows.

    Each subclass stores S in its own way, and is a pytree.
    """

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
        """The product with a dense or a sparse matrix. `apply` handles an `Operator` itself."""

    def _on_host(self) -> HostSketch:
        """The sketch as a NumPy array. Sparse subclasses return a SciPy array instead."""
        return np.asarray(self.to_dense())

    def apply(self, a: Operand) -> Float[Array, "size d"]:
        """The product with an (n, d) matrix from `as_operand`, in its dtype and with no checks.

        Solvers call this inside compiled code. Users write `sketch @ a`.
        """
        if isinstance(a, Operator):
            a.check_concrete(self)
            return jnp.asarray(a.sketched_by(host_matrix(self)))
        return self._apply(a)

    def columns(self, start: int, stop: int) -> "Sketch | Array":
        """`S[:, start:stop]`, which multiplies those rows of A, as a sketch or a dense matrix."""
        return self.to_dense()[:, start:stop]

    def __matmul__(self, a: Any) -> Array:
        """Sketches a matrix (n, d) or a vector (n,), to a JAX array (size, d) or (size,).

        `a` may be a NumPy, JAX, SciPy sparse, BCOO, Dask or xarray array of any real dtype, or a
        SciPy `LinearOperator`. A sparse one is never made dense. As in any product, a NaN in an
        array gives a NaN in the result.
        """
        if isinstance(a, jax.Array):
            # The checks run once, when tracing: they take as long as a small product.
            return _compiled_product(self, a)
        # JAX may read `a` in place, so the product must end before the caller can overwrite it.
        return jax.block_until_ready(product(self, a))


@on_any_mesh
def product(sketch: Sketch, a: Any) -> Array:
    """`sketch @ a`, with its checks."""
    a = unwrap_dask(a)
    if is_dask(a) and a.ndim == 1:
        return product(sketch, a[:, None])[:, 0]
    a = as_real_or_operator(a, "a")
    if len(a.shape) == 1:
        return product(sketch, as_columns(a))[:, 0]
    if len(a.shape) != 2:
        raise ValueError(
            f"A sketch multiplies a matrix or a vector, but a has shape {a.shape}: "
            "use jax.vmap for a batch."
        )
    return _apply(sketch, as_operand(sketch, a))


@jit_unless_on_host()
def _apply(sketch: Sketch, a: Operand) -> Array:
    return sketch.apply(a)


_compiled_product = jax.jit(product)


def host_matrix(*sketches: Sketch) -> HostSketch:
    """The sketches, which must not be traced, stacked into a dense or a CSC matrix on the host."""
    with jax.ensure_compile_time_eval():  # The caller may be inside jit.
        parts = [sketch._on_host() for sketch in sketches]
    if len(parts) == 1:
        return parts[0]
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.vstack(parts)
    return scipy.sparse.vstack([scipy.sparse.csc_array(part) for part in parts], "csc")


def check_sketch(sketch: Any) -> None:
    """Refuses anything but a `Sketch`."""
    if not isinstance(sketch, Sketch):
        raise TypeError(
            f"Expected a Sketch, but got {type(sketch).__name__}: check the order of the "
            "arguments, or wrap a plain matrix in DenseSketch."
        )


def as_operand(sketch: Sketch, a: Matrix | Operator) -> Operand:
    """Checks that the matrix `a` fits `sketch`, and casts it to the dtype of their product."""
    check_height(sketch, a)
    return to_operand(a, working_dtype(sketch.dtype, a.dtype))


def check_height(sketch: Sketch, a: Matrix | Operator) -> None:
    """Refuses a matrix whose number of rows is not the n of `sketch`."""
    n = sketch.shape[1]
    if a.shape[0] != n:
        fix = "transpose a" if a.shape[1] == n else f"use a sketch made for {a.shape[0]} rows"
        raise ValueError(
            f"The sketch takes matrices with {n} rows, but a has {a.shape[0]} rows: {fix}."
        )
