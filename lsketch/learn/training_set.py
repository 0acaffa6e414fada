"""One pass over a user's training matrices, of unknown number, which never holds the set twice.

`TrainingSet` checks and scales each matrix, and `stack_examples` collects what is kept of it.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence, Sized

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Array

from lsketch.core.checks import is_traced
from lsketch.core.matrices import (
    ALIGNMENT,
    HostMatrix,
    Matrix,
    aligned_empty,
    as_matrix,
    check_matrices,
    each_item,
    largest_magnitude,
    to_host,
    working_dtype,
)
from lsketch.learn.options import terminal_bar


class TrainingSet:
    """One pass over the matrices, each as floats scaled to a largest absolute entry of one.

    Sparse matrices stay sparse. The attributes are complete once the pass has ended.

    Attributes:
        shape: The common height, and the largest width.
        dtype: The first matrix's working dtype, to which all matrices are cast.
    """

    def __init__(
        self,
        matrices: Iterable[Matrix],
        *,
        progress: bool,
        keep_mean: bool = False,
        one_width: bool = False,
    ) -> None:
        check_matrices(matrices)
        self._matrices = matrices
        self._progress = progress
        self._keep_mean = keep_mean
        self._one_width = one_width
        self._sum: HostMatrix | None = None
        self.shape = (0, 0)
        self.dtype: np.dtype = np.dtype(np.float32)

    def __iter__(self) -> Iterator[HostMatrix]:
        total = len(self._matrices) if isinstance(self._matrices, Sized) else None
        with terminal_bar("read", total, self._progress) as bar:
            for index, given in enumerate(each_item(self._matrices)):
                yield self._admit(given, f"Training matrix {index}")
                if bar is not None:
                    bar.update()
        if self.shape == (0, 0):
            raise ValueError("The training set is empty: pass at least one matrix.")

    def check(self) -> None:
        """Reads all matrices only to check them, and to set `shape` and `dtype`."""
        for _ in self:
            pass

    def mean(self) -> HostMatrix:
        """A multiple of the mean of the matrices, each scaled to norm one. Needs `keep_mean`."""
        assert self._sum is not None
        return _rescale(self._sum, largest_magnitude(self._sum, "The mean"), self.dtype)

    def _admit(self, given: Matrix, name: str) -> HostMatrix:
        """Checks and scales one matrix, and updates `shape` and the sum for the mean."""
        if is_traced(given):
            raise TypeError(
                "Learning reads its data from Python: call it outside jit, vmap and grad."
            )
        a = to_host(as_matrix(given, name))
        if self.shape == (0, 0):
            self.shape = a.shape
            self.dtype = working_dtype(a.dtype)
        height = self.shape[0]
        width = max(self.shape[1], a.shape[1])
        if a.shape[0] != height:
            raise ValueError(
                f"{name} has {a.shape[0]} rows, but the first has {height}. Training matrices "
                "must all have the same height: crop, pad or transpose them."
            )
        if self._one_width and a.shape[1] != self.shape[1]:
            raise ValueError(
                f"{name} has {a.shape[1]} columns, but the first has {self.shape[1]}. Here the "
                "matrices must all have the same width: crop or pad them."
            )
        self.shape = height, width
        a = _rescale(a, largest_magnitude(a, name), self.dtype)
        if self._keep_mean:
            term = _pad_columns(a / max(np.sqrt((a * a).sum()), 1), width)
            self._sum = term if self._sum is None else _pad_columns(self._sum, width) + term
        return a


def in_few_widths(matrices: Iterable[HostMatrix]) -> Iterator[HostMatrix]:
    """Pads each matrix whose width differs from the first's to a power of two in width.

    Each new shape costs a compilation, so there should be few.
    """
    first_width = None
    for a in matrices:
        width = a.shape[1]
        if first_width is None:
            first_width = width
        next_power_of_two = 2 ** (width - 1).bit_length()
        yield a if width == first_width else _pad_columns(a, next_power_of_two)


def _pad_columns(a: HostMatrix, width: int) -> HostMatrix:
    """Appends columns of zeros, which change no singular value and no left singular vector."""
    if a.shape[1] == width:
        return a
    if isinstance(a, np.ndarray):
        return np.pad(a, ((0, 0), (0, width - a.shape[1])))
    return scipy.sparse.csr_array((a.data, a.indices, a.indptr), shape=(a.shape[0], width))


def _rescale(a: HostMatrix, magnitude: float, dtype: np.dtype) -> HostMatrix:
    """`a / magnitude` as `dtype`. Dividing before the cast keeps float64 data from overflowing."""
    if not isinstance(a, np.ndarray):
        data = _rescale(a.data, magnitude, dtype)
        return scipy.sparse.csr_array((data, a.indices, a.indptr), shape=a.shape)
    scaled = aligned_empty(a.shape, dtype, like=a)
    return np.divide(a, magnitude or 1, out=scaled, dtype=np.promote_types(a.dtype, dtype))


def stack_examples(examples: Iterable[Sequence[Array]]) -> list[Array]:
    """Stacks the examples' first arrays, their second arrays, and so on.

    An array whose last axis is shorter than another example's is padded with zeros.
    """
    stacks: list[_GrowingStack] = []
    # Looking one example ahead lets JAX compute the next while this one is copied.
    for arrays, _ in itertools.pairwise(itertools.chain(examples, [()])):
        if not stacks:
            stacks = [_GrowingStack(array.shape, array.dtype) for array in arrays]
        for stack, array in zip(stacks, arrays, strict=True):
            stack.add(np.asarray(array))
    return [jax.device_put(stack.view()) for stack in stacks]


class _GrowingStack:
    """A stack of arrays in one aligned buffer.

    The buffer grows by `realloc`, which moves the pages of a large block and does not copy them.
    """

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self._bytes = np.zeros(0, np.uint8)
        self._start = 0  # the first aligned byte, from which XLA can read in place
        self._count = 0
        self._shape = shape
        self._dtype = dtype

    def add(self, array: np.ndarray) -> None:
        width = array.shape[-1]
        if width > self._shape[-1]:
            self._widen(array.shape)
        self._add_slot()
        slot = self.view()[-1]
        slot[..., :width] = array
        slot[..., width:] = 0

    def view(self) -> np.ndarray:
        """The stack as one array, which is valid until the next `add`."""
        flat = self._bytes[self._start :][: self._nbytes()].view(self._dtype)
        return flat.reshape(self._count, *self._shape)

    def _widen(self, shape: tuple[int, ...]) -> None:
        wider = _GrowingStack(shape, self._dtype)
        for earlier in self.view():
            wider.add(earlier)
        self._bytes = wider._bytes
        self._start = wider._start
        self._shape = shape

    def _add_slot(self) -> None:
        used = self._nbytes()
        old_start = self._start
        self._count += 1
        self._bytes.resize(self._nbytes() + ALIGNMENT, refcheck=False)
        self._start = -self._bytes.ctypes.data % ALIGNMENT
        if self._start != old_start:  # the buffer has moved to an address of another alignment
            self._bytes[self._start :][:used] = self._bytes[old_start:][:used]

    def _nbytes(self) -> int:
        return self._count * int(np.prod(self._shape)) * self._dtype.itemsize
