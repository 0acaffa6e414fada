"""The SVD of matrices with few columns, from the eigenvectors of their Gram matrices.

Where one side is short, this beats any iteration. It squares the condition number, so a result that
the Gram matrix's rounding may have spoiled is marked.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lsketch.backend import on_numpy
from lsketch.backend.arrays import Factors, adjoint, reciprocal, with_fixed_signs
from lsketch.operators.base import Operator
from lsketch.operators.dense import Stack

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Inexact

# A singular value s, and the error, must be above this share of the top value. Otherwise float32
# leaves the vector `A v / s` short of orthogonal, and the error inaccurate.
_LEAST_SHARE = 2e-4
# A squared singular value must be this many times the rounding of the Gram matrix's largest entry.
_MARGIN = 1e4
# An eigendecomposition costs these multiples of its size cubed and of its size squared.
_EIGH_COST = 6
_SMALL_EIGH_COST = 3000


def principal_axes(
    gram: Inexact[np.ndarray, "*batch d d"],
) -> tuple[Float[np.ndarray, "*batch d"], Inexact[np.ndarray, "*batch d d"]]:
    """The squared singular values of A, largest first, and its right vectors, given `A' A`."""
    squares, eigenvectors = on_numpy.guarded_eigh(gram)
    return np.maximum(squares[..., ::-1], 0), eigenvectors[..., ::-1]


def eigh_cost(size: int) -> float:
    """The work of `principal_axes`, in multiply-adds at the speed of BLAS."""
    return size**2 * (_EIGH_COST * size + _SMALL_EIGH_COST)


class GramSolution(NamedTuple):
    """Each array has a first axis that counts the matrices."""

    factors: Factors
    errors: Float[np.ndarray, " count"]
    """The Frobenius norm of what the factors leave out."""
    is_accurate: Bool[np.ndarray, " count"]
    """Where this is false, solve the matrix in another way."""


def gram_svd(matrices: Sequence[Operator], rank: int, precise: bool) -> GramSolution:
    """The top `rank` triplets of operators on the host, all of one shape and dtype.

    With `precise`, the Gram matrices are in double precision, which takes twice as long.
    """
    dtype, limits = matrices[0].dtype, np.finfo(matrices[0].dtype)
    stack = Stack(matrices)
    grams = stack.gram(precise)
    squares, eigenvectors = principal_axes(grams)
    s, errors = np.sqrt(squares[:, :rank]), np.sqrt(squares[:, rank:].sum(axis=1))
    v = eigenvectors[:, :, :rank]
    weights, s, vt = with_fixed_signs((v * reciprocal(s)[:, None, :], s, adjoint(v)))
    u = stack.times(weights.astype(dtype, order="C"))

    smallest = s[:, -1] if rank == squares.shape[1] else np.minimum(s[:, -1], errors)
    is_in_range = (limits.tiny**0.5 / limits.eps < s[:, 0]) & (s[:, 0] < limits.max**0.5)
    rounding = np.finfo(grams.dtype if precise else dtype).eps * abs(grams).max(axis=(1, 2))
    is_clear = (smallest > _LEAST_SHARE * s[:, 0]) & (smallest**2 > _MARGIN * rounding)
    factors = u, s.astype(limits.dtype), vt.astype(dtype, order="C")
    return GramSolution(factors, errors.astype(limits.dtype), is_in_range & is_clear)
