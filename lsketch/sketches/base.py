"""The common type of all sketches, and the plainest of them: an explicit matrix."""

import abc
from typing import Any, TypeAlias

import jax
import numpy as np
import scipy.sparse
from flax import struct
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Float, Inexact, Num

from lsketch.backend.arrays import matmul
from lsketch.backend.transfer import to_float
from lsketch.core.matrices import Matrix, as_columns, as_real, is_dask, unwrap_dask, working_dtype
from lsketch.operators import as_real_or_operator
from lsketch.operators.base import Operator
from lsketch.operators.on_device import jit_if_traceable, on_device
from lsketch.runtime.meshes import on_any_mesh

HostSketch: TypeAlias = np.ndarray | scipy.sparse.csc_array
"""A sketch as a NumPy or SciPy matrix, for products on the host: that is, outside JAX."""


class Sketch(abc.ABC):
    """A matrix S of shape (size, n), whose product `S @ A` stands in for a matrix A of n rows.

    Each subclass stores S in its own way, and is a pytree. It defines the product with a dense
    array. The products with other forms of matrix follow from `to_dense`, unless it knows a faster
    way. `Operator.sketched_by` picks the one for its own form.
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
    def _apply(self, a: Num[Array, "n d"]) -> Inexact[Array, "size d"]:
        """The product with a dense array."""

    def _apply_to_transpose(self, a: Inexact[Array, "d n"]) -> Inexact[Array, "size d"]:
        """`S @ a.T`."""
        return self._apply(a.T)

    def _apply_to_sparse(self, a: BCOO) -> Inexact[Array, "size d"]:
        """The product with a sparse matrix, which is not made dense."""
        return (a.T @ self.to_dense().astype(a.dtype).T).T

    def _on_host(self) -> HostSketch:
        """The sketch as a NumPy array. Sparse subclasses return a SciPy array instead."""
        return np.asarray(self.to_dense())

    def apply(self, a: Matrix | Operator) -> Inexact[Array, "size d"]:
        """The product with a float matrix of shape (n, d), in its dtype and with no checks.

        It is for compiled code. Elsewhere, write `sketch @ a`.
        """
        return on_device(a).sketched_by(self)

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


class DenseSketch(Sketch, struct.PyTreeNode):
    """Any matrix as a sketch. Applying it costs `size` operations per entry of the input.

    Attributes:
        matrix: The entries, of shape (size, n).
    """

    matrix: Float[Array, "size n"]

    def __post_init__(self) -> None:
        # JAX rebuilds pytrees through here, with batches and placeholders that must not change.
        if isinstance(self.matrix, list) or (
            isinstance(self.matrix, np.ndarray) and self.matrix.dtype != jax.dtypes.float0
        ):
            object.__setattr__(self, "matrix", to_float(self.matrix, "The sketch"))

    @property
    def shape(self) -> tuple[int, int]:
        """The pair (size, n)."""
        if self.matrix.ndim != 2:
            raise ValueError(
                f"A DenseSketch holds one matrix, but this one has shape {self.matrix.shape}: "
                "reshape it to (size, n), or use jax.vmap for a batch of sketches."
            )
        return self.matrix.shape[0], self.matrix.shape[1]

    @property
    def dtype(self) -> np.dtype:
        """The type of the entries: float32 or float64."""
        return working_dtype(as_real(self.matrix, "The sketch").dtype)

    def to_dense(self) -> Float[Array, "size n"]:
        """The sketch as an explicit matrix."""
        return self.matrix.astype(self.dtype)

    def _on_host(self) -> np.ndarray:
        return np.asarray(self.matrix, self.dtype)

    def _apply(self, a: Inexact[Array, "n d"]) -> Inexact[Array, "size d"]:
        return matmul(self.matrix.astype(a.dtype), a)

    def _apply_to_transpose(self, a: Inexact[Array, "d n"]) -> Inexact[Array, "size d"]:
        return matmul(a, self.matrix.astype(a.dtype).T).T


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
    return _sketched(sketch, as_operator(sketch, a))


@jit_if_traceable()
def _sketched(sketch: Sketch, a: Operator) -> Array:
    return a.sketched_by(sketch)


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


def as_operator(sketch: Sketch, a: Matrix | Operator) -> Operator:
    """Checks that `a` fits `sketch`, and returns its JAX operator in the dtype of their product."""
    check_height(sketch, a)
    return on_device(a, working_dtype(sketch.dtype, a.dtype))


def check_height(sketch: Sketch, a: Matrix | Operator) -> None:
    """Refuses a matrix whose number of rows is not the n of `sketch`."""
    n = sketch.shape[1]
    if a.shape[0] != n:
        fix = "transpose a" if a.shape[1] == n else f"use a sketch made for {a.shape[0]} rows"
        raise ValueError(
            f"The sketch takes matrices with {n} rows, but a has {a.shape[0]} rows: {fix}."
        )
