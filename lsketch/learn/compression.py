"""Compression of each training matrix to a few columns, which are all that later stages read.

The losses depend on A only through `A @ A.T`, so any matrix with nearly that product can replace A.
"""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, PRNGKeyArray

from lsketch.backend.arrays import matmul, reciprocal, with_fixed_signs
from lsketch.core.checks import check_count, check_key
from lsketch.core.matrices import HostMatrix, Matrix
from lsketch.learn.training_set import TrainingSet, in_few_widths, stack_examples
from lsketch.operators.base import Operator
from lsketch.operators.on_device import on_device
from lsketch.runtime.blas_threads import one_blas_thread
from lsketch.runtime.compiling import generator_of, jit_quickly
from lsketch.runtime.meshes import off_the_mesh
from lsketch.subspace.iteration import project, row_basis

_HEAD_PER_BUCKET = 3  # singular triplets that are kept, for each row of the sketch


class Compressed(struct.PyTreeNode):
    """Training matrices in the coordinates of their own right singular vectors.

    Each is scaled to a top singular value of one, so that all weigh the same. The leading axis
    counts the matrices; the losses take one matrix, without that axis, as `jax.vmap` passes it.

    Attributes:
        rows: Of shape (count, n, width). The first `head` columns are `U * spectrum`. Any further
            columns, the tail, are random combinations of the remaining directions, so that
            `rows @ rows.T` estimates `A @ A.T` without bias. Without the tail, the position search
            would hide its errors in the directions that were dropped.
        spectrum: The top singular values, of shape (count, head).
    """

    rows: Float[Array, "*count n width"]
    spectrum: Float[Array, "*count head"]


@off_the_mesh
def compress(
    key: PRNGKeyArray, matrices: Iterable[Matrix], *, size: int, progress: bool = True
) -> Compressed:
    """Compresses each training matrix to at most `4 * size` columns, reading it once.

    A matrix with at most `3 * size` rows or columns loses nothing. For a larger one, the top
    `3 * size` singular triplets come from a randomised SVD with one power iteration.

    Args:
        key: A JAX random key.
        matrices: A 3-D array, or dense or sparse matrices of shapes (n, d_i).
        size: The size of the sketch that will be learned.
        progress: Whether to draw a progress bar on a terminal.

    Returns:
        A `Compressed`, whose rows have the shape (count, n, width).
    """
    check_key(key)
    size = check_count("size", size)
    (compressed,) = compress_sides(key, TrainingSet(matrices, progress=progress), size)
    return compressed


@one_blas_thread()
def compress_sides(
    key: PRNGKeyArray, matrices: Iterable[HostMatrix], size: int, sides: int = 1
) -> tuple[Compressed, ...]:
    """`compress` for matrices that are already checked and scaled.

    With `sides=2`, a second `Compressed` holds the transposes, computed from the same SVDs.
    """
    compress_one = Compressor(key, size, sides)
    spectrum, *rows_of_sides = stack_examples(map(compress_one, in_few_widths(matrices)))
    return tuple(Compressed(rows, spectrum) for rows in rows_of_sides)


def compressed_width(shape: tuple[int, ...], size: int) -> int:
    """How many columns `compress` keeps of a matrix."""
    head = _HEAD_PER_BUCKET * size
    return min(shape) if min(shape) <= head else head + size


class Compressor:
    """Compresses one matrix after another. All have the same height and dtype."""

    def __init__(self, key: PRNGKeyArray, size: int, sides: int = 1) -> None:
        self._random = generator_of(key)
        self._size = size
        self._sides = sides
        self._start: Array | None = None  # the randomised SVD's start, kept while its shape fits

    def __call__(self, a: HostMatrix) -> list[Array]:
        """Returns the `spectrum` of a `Compressed` matrix, and then its `rows` for each side."""
        height, width = a.shape
        head = min(_HEAD_PER_BUCKET * self._size, height, width)
        if self._start is None or len(self._start) != head:
            self._start = jax.device_put(self._normal(head, height, a.dtype))
        row_lengths = (width, height)[: self._sides]  # of A, and of its transpose
        gaussians = [self._normal(length, self._size, a.dtype) for length in row_lengths]
        operator = on_device(a)
        compiled = jit_quickly(_compress) if operator.is_traceable else _compress
        return compiled(self._start, operator, gaussians)

    def _normal(self, height: int, width: int, dtype: np.dtype) -> np.ndarray:
        return self._random.standard_normal((height, width), dtype) / self._size**0.5


def _compress(
    start: Float[Array, "head n"], a: Operator, gaussians: list[np.ndarray]
) -> list[Array]:
    """The randomised SVD, and for each side the residual matrix times one of `gaussians`."""
    # From a Gaussian start, `columns` are well enough conditioned to skip an orthonormalisation.
    columns = a.times(row_basis(a, start.T).vectors)
    u, s, vt = with_fixed_signs(project(a, row_basis(a, columns)).top(len(start)))
    arrays = [s]
    sides = (a, u, vt), (a.T, vt.T, u.T)
    for (side, left, right), gaussian in zip(sides, gaussians, strict=False):
        rows = left * s[None, :]
        if len(start) < min(a.shape):
            tail = side.times(gaussian) - matmul(rows, matmul(right, gaussian))
            rows = jnp.hstack([rows, tail])
        arrays.append(rows)
    return [jnp.asarray(array * reciprocal(s[0])) for array in arrays]


class CompressedSet(NamedTuple):
    """The compressed training set, for all low-rank methods but "cluster" and "random"."""

    sides: tuple[Compressed, ...]
    """The matrices, and for a two-sided sketch also their transposes."""
    means: list[Array | None]
    """For each side, the entrywise mean of the matrices, compressed to a few columns; or None."""
    shape: tuple[int, int]
    """The common height of the matrices, and their largest width."""


def compress_for_low_rank(
    key: PRNGKeyArray,
    matrices: Iterable[Matrix],
    size: int,
    *,
    sides: int = 1,
    with_mean: bool = False,
    progress: bool = True,
) -> CompressedSet:
    """Compresses the matrices in one pass, or takes the result from a `Reused` list's cache."""
    with_mean = with_mean or (isinstance(matrices, Reused) and matrices.with_mean)

    def read() -> CompressedSet:
        training = TrainingSet(
            matrices, keep_mean=with_mean, one_width=sides == 2, progress=progress
        )
        compressed = compress_sides(key, training, size, sides)
        means: list[Array | None] = [None] * sides
        if with_mean:
            means = [side.rows[0] for side in compress_sides(key, [training.mean()], size, sides)]
        return CompressedSet(compressed, means, training.shape)

    return compress_once(key, matrices, ("low rank", size, sides, with_mean), read)


def compress_once(
    key: PRNGKeyArray, matrices: Iterable[Matrix], settings: Hashable, compress: Callable[[], Any]
) -> Any:
    """The result of `compress`, from the cache if `matrices` is a `Reused` list."""
    return matrices.form(key, settings, compress) if isinstance(matrices, Reused) else compress()


class Reused(list):
    """A list of training matrices that caches their compressed forms for the latest random key.

    A `learn_*` function returns the same sketch for this list as for a plain one. The matrices must
    not change, and for regression they must always come with the same right-hand sides.

    Attributes:
        with_mean: Whether each compression also computes the mean matrix, so that a later call with
            the method "inner_product" needs no second pass.
    """

    def __init__(self, matrices: Iterable[Matrix], *, with_mean: bool = False) -> None:
        super().__init__(matrices)
        self.with_mean = with_mean
        self._key = b""
        self._forms: dict[Hashable, Any] = {}

    def form(self, key: PRNGKeyArray, settings: Hashable, compress: Callable[[], Any]) -> Any:
        """The result of `compress`, which runs only if this key or these settings are new."""
        key_bytes = np.asarray(jax.random.key_data(key)).tobytes()
        if key_bytes != self._key:
            self.forget()
            self._key = key_bytes
        if settings not in self._forms:
            self._forms[settings] = compress()
        return self._forms[settings]

    def forget(self) -> None:
        """Frees the memory of the compressed forms."""
        self._forms.clear()
