"""Collecting a training set of unknown length, without ever holding it twice."""

import itertools
from collections.abc import Iterable, Sequence

import jax
import numpy as np
from jaxtyping import Array

from lsketch.core.memory import ALIGNMENT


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
