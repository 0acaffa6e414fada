"""Starts for the iteration: from a sketched matrix `S A`, or from an earlier result."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from lsketch.backend import Array, backend_of
from lsketch.backend.arrays import adjoint, matmul, noise_level, reciprocal
from lsketch.backend.whitening import Basis
from lsketch.operators import on_kernels
from lsketch.operators.base import Operator
from lsketch.subspace import fused

if TYPE_CHECKING:
    from jaxtyping import Inexact

_OVERSAMPLING = 8


def top_directions(sketched: Inexact[Array, "size d"], count: int) -> Basis:
    """A basis for approximately the top `count` right singular vectors of a sketched matrix.

    The basis lies in that matrix's row space. A small matrix gets its SVD, and a larger one is
    first reduced by a randomised range finder with one power iteration.
    """
    backend = backend_of(sketched)
    if count >= min(sketched.shape):
        return backend.column_basis(adjoint(sketched))
    width = count + _OVERSAMPLING
    columns = adjoint(sketched)
    if min(sketched.shape) > 2 * width:
        right = backend.small_basis(adjoint(_fold(sketched, width)))
        left = backend.small_basis(matmul(sketched, right))
        columns = rough_iterations(dense_operator(sketched), left, rounds=1)
    vectors, s, _ = backend.truncated_svd(columns, count)
    return Basis(vectors, (s > noise_level(s)).astype(vectors.dtype))


def rough_iterations(
    a: Operator, left: Inexact[Array, "n width"], rounds: Array | int
) -> Inexact[Array, "d width"]:
    """Approximate top right singular vectors, by `rounds` power iterations from `A' left`.

    The columns of `left` are nearly orthonormal. A start need not be accurate, so nothing is
    checked, and only the left side is orthonormalised.
    """
    if (right := fused.rough_iterations(a, left, rounds)) is not None:
        return right
    backend = backend_of(left)

    def step(_: Array, right: Array) -> Array:
        # The first vector is the strongest. Without this scale, the next product could overflow.
        scale = backend.stop_gradient(reciprocal(abs(right[:, 0]).max()))
        return a.adjoint_times(backend.small_basis(a.times(scale * right)))

    right = a.adjoint_times(left)
    if isinstance(rounds, int) and rounds <= 1:  # a loop would only take longer to compile
        return step(0, right) if rounds else right
    return backend.fori_loop(0, rounds, step, right)


def dense_operator(x: Array) -> Operator:
    """The operator of a float matrix that the engine has made, on that matrix's own backend."""
    if isinstance(x, np.ndarray):
        return on_kernels(x).astype(x.dtype)
    from lsketch.operators.on_device import on_device

    return on_device(x)


def _fold(x: Inexact[Array, "size d"], height: int) -> Inexact[Array, "height d"]:
    """A fixed CountSketch of x: row i, times a Gaussian weight, is added to row `i % height`."""
    padded = backend_of(x).xp.pad(x, ((0, -len(x) % height), (0, 0)))
    layers = padded.reshape(-1, height, x.shape[1])
    weights = np.random.default_rng(0).normal(size=(len(layers), height, 1)).astype(x.dtype)
    return (layers * weights).sum(axis=0)
