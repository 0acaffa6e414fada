"""A NumPy array of bytes or float32, which the compiled kernels read where it lies."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from lsketch import kernels
from lsketch.operators.base import Operator
from lsketch.operators.dense import Dense
from lsketch.operators.in_place import InPlace

if TYPE_CHECKING:
    from jaxtyping import Float


class OnKernels(InPlace):
    """A dense matrix for subspace iteration, which `subspace/fused.py` takes in single calls.

    It may start as any NumPy matrix. `astype` and `centered` give a `Dense` operator instead if the
    products are not to be of float32.
    """

    def astype(self, dtype: DTypeLike) -> Operator:
        """The matrix with products of `dtype`. Bytes stay bytes, and are cast in registers."""
        if dtype == np.float32 and kernels.reads(self.source):
            return OnKernels(self.source, np.dtype(dtype))
        return _adopted(Dense(self.source, self.dtype).astype(dtype))

    def centered(self, dtype: DTypeLike) -> tuple[Operator, np.ndarray]:
        """A centred copy, and the means."""
        centered, mean = Dense(self.source, self.dtype).centered(dtype)
        return _adopted(centered), mean

    def times(self, x: Float[np.ndarray, "d m"]) -> Float[np.ndarray, "n m"]:
        """`A x`."""
        return kernels.times(self.source, x)

    def sketched_by(self, sketch: Any) -> Float[np.ndarray, "size d"]:
        """`S A`."""
        if isinstance(sketch, np.ndarray):
            return super().sketched_by(sketch)
        return kernels.sketched(sketch, self.source)

    def row_energies(self, unit: Float[np.ndarray, ""]) -> Float[np.ndarray, " n"]:
        """The squared norm of each row of `A / unit`."""
        if self.source.dtype != np.uint8:
            return super().row_energies(unit)
        return (self.exact_energies / float(unit) ** 2).astype(self.dtype)

    @functools.cached_property
    def exact_energies(self) -> Float[np.ndarray, " n"]:
        """The squared norm of each row of a matrix of bytes, in float64."""
        return kernels.row_energies(self.source)


def _adopted(a: Operator) -> Operator:
    return OnKernels(a.source, a.dtype) if kernels.reads(a.source) else a
