"""Compression of training systems `A x = B`, from which regression and embedding are learned.

A system is tall if the sketch has at least as many rows as A has columns, and otherwise wide: the
sketched system is then underdetermined. The columns of B are called responses.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, PRNGKeyArray

from lsketch.backend.arrays import frobenius_norm, matmul, reciprocal
from lsketch.backend.inverse import range_basis
from lsketch.backend.transfer import to_unit_scale
from lsketch.core.checks import check_count, check_key
from lsketch.core.matrices import HostMatrix, Matrix, as_columns, as_real, check_collection
from lsketch.learn.compression import Compressor
from lsketch.learn.training_set import TrainingSet, stack_examples
from lsketch.runtime.blas_threads import one_blas_thread
from lsketch.sketches.random import gaussian_sketch

_SIGNAL = 3  # the norm of B's component along each column of Y, where the residual has norm one
_LEAST_RESIDUAL = 100  # the floor on the residual's norm, in units of eps times the norm of B


class Systems(struct.PyTreeNode):
    """Training systems, in coordinates in which the loss is `|metric @ x - target|_F^2`.

    Here x is the sketched solution. The leading axis counts the systems; the losses take one
    system, without that axis, as `jax.vmap` passes it.

    Attributes:
        rows: `[Y, B]`, where Y has `width` columns. If the sketch has at least as many rows as A
            has columns, Y is an orthonormal basis for the range of A, and B is a scaled right-hand
            side with the same least-squares residual as the original. Otherwise Y is the compressed
            A, as in `Compressed`. For an embedding there is no B.
        metric: The triangular factor R of `Y = Q R`, of shape (count, width, width).
        target: `Q.T @ B`, of shape (count, width, responses).
        unused: 1 for each column of Y that is zero because A is rank-deficient, and 0 for the
            others.
    """

    rows: Float[Array, "*count n columns"]
    metric: Float[Array, "*count width width"]
    target: Float[Array, "*count width responses"]
    unused: Float[Array, "*count width"]


def width_of(systems: Systems) -> int:
    """The number of columns of Y, for one system or for many."""
    return systems.unused.shape[-1]


@one_blas_thread()
def compress_systems(
    key: PRNGKeyArray,
    a_matrices: Iterable[Matrix],
    b_matrices: Iterable[Matrix] | None = None,
    *,
    size: int,
    progress: bool = True,
) -> Systems:
    """Compresses each training system to at most `5 * size` columns, reading it once.

    If a right-hand side has more than `size` columns (responses), they are replaced by `size`
    random combinations, which keeps the loss in expectation. Each right-hand side is scaled so that
    its residual on the top `size` singular directions of A has norm one, so all systems weigh the
    same.

    Args:
        key: A JAX random key.
        a_matrices: A 3-D array, or dense or sparse matrices of one shape (n, d).
        b_matrices: A right-hand side for each matrix, all of one shape: (n,) or (n, responses).
            Leave them out to learn an embedding, which needs a size of at least d.
        size: The size of the sketch that will be learned.
        progress: Whether to draw a progress bar on a terminal.

    Returns:
        The `Systems`, whose rows have the shape (count, n, width + responses).
    """
    check_key(key)
    size = check_count("size", size)
    compress_one = Compressor(key, size)

    def compress(index: int, a: HostMatrix, b: Array) -> tuple[Array, ...]:
        own_key = jax.random.fold_in(key, index)
        if a.shape[1] > size:
            _, y = compress_one(a)
            return _compress_wide(own_key, y, b, size)
        dense = a if isinstance(a, np.ndarray) else a.toarray()
        return _compress_tall(own_key, dense, b, size)

    systems = enumerate(read_systems(a_matrices, b_matrices, size, progress))
    return Systems(*stack_examples(compress(index, a, b) for index, (a, b) in systems))


def read_systems(
    a_matrices: Iterable[Matrix], b_matrices: Iterable[Matrix] | None, size: int, progress: bool
) -> Iterator[tuple[HostMatrix, Array]]:
    """Yields each checked A, and its B as a dense matrix, scaled to entries of at most one."""
    training = TrainingSet(a_matrices, one_width=True, progress=progress)
    if b_matrices is None:
        for a in training:
            if a.shape[1] > size:
                raise ValueError(
                    f"A sketch of size {size} cannot embed {a.shape[1]} columns: use a size of "
                    "several times the number of columns."
                )
            yield a, jnp.zeros((a.shape[0], 0), a.dtype)
        return
    check_collection(b_matrices, "b_matrices")
    missing: Any = object()
    shape = None
    pairs = itertools.zip_longest(training, b_matrices, fillvalue=missing)
    for index, (a, given) in enumerate(pairs):
        if a is missing or given is missing:
            short = "a_matrices" if a is missing else "b_matrices"
            raise ValueError(f"{short} ends after {index} items: pass one b for each a.")
        name = f"Right-hand side {index}"
        b = to_unit_scale(as_columns(as_real(given, name)), name).astype(a.dtype)
        if shape is None:
            shape = a.shape[0], b.shape[1]
        if b.shape != shape:
            raise ValueError(
                f"{name} has the shape {b.shape}, but must have {shape}: as many rows as its "
                "matrix, and as many columns as the first."
            )
        yield a, b


@jax.jit(static_argnames="size")
def _compress_tall(key: PRNGKeyArray, a: Array, b: Array, size: int) -> tuple[Array, ...]:
    """The fields of `Systems`, for an A with at most `size` columns."""
    basis, is_used = range_basis(a)
    b = _few_responses(key, b, size)
    residual = b
    if b.size:
        for _ in range(2):  # the second pass removes the rounding error of the first
            residual -= matmul(basis, matmul(basis.T, residual))
        residual *= _inverse_norm(residual, b)
    # B's component in the range of A affects the error only if the sketch loses a direction. So it
    # is replaced by `target`: large enough to make a lost direction costly, and small enough for
    # the solver's ridge to add little error.
    target = jnp.outer(is_used, jnp.ones(b.shape[1], a.dtype)) * _SIGNAL / max(b.shape[1], 1) ** 0.5
    rows = jnp.hstack([basis, residual + matmul(basis, target)])
    metric = jnp.eye(len(is_used), dtype=a.dtype)
    unused = jnp.asarray(1 - is_used)
    return rows, metric, target, unused


@jax.jit(static_argnames="size")
def _compress_wide(key: PRNGKeyArray, y: Array, b: Array, size: int) -> tuple[Array, ...]:
    """The fields of `Systems`, for an A with over `size` columns, which was compressed to `y`."""
    b = _few_responses(jax.random.fold_in(key, 1), b, size)
    basis, metric = jnp.linalg.qr(y)
    residual = b - matmul(basis[:, :size], matmul(basis[:, :size].T, b))
    b *= _inverse_norm(residual, b)
    rows = jnp.hstack([y, b])
    target = matmul(basis.T, b)
    unused = jnp.zeros(y.shape[1], y.dtype)
    return rows, metric, target, unused


def _few_responses(key: PRNGKeyArray, b: Array, size: int) -> Array:
    """`b`, or `size` random combinations of its columns if it has more than that."""
    if b.shape[1] <= size:
        return b
    return matmul(b, gaussian_sketch(key, size, b.shape[1], dtype=b.dtype).matrix.T)


def _inverse_norm(residual: Array, b: Array) -> Array:
    """`1 / |residual|_F`, capped so that a residual of mere rounding error is not magnified."""
    floor = _LEAST_RESIDUAL * jnp.finfo(b.dtype).eps * frobenius_norm(b)
    return reciprocal(jnp.maximum(frobenius_norm(residual), floor))
