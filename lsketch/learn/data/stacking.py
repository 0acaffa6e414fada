"""Collecting a training set of unknown length, without ever holding it twice."""

import itertools
from collections.abc import Iterable, Sequence

import jax
import numpy as np
from jaxtyping import Array

from lsketch.core.products import ALIGNMENT


def stack_examples(examples: Iterable[Sequence[Array]]) -> list[Array]:
    """Stacks all first arrays, all second arrays, and so on. Last axes are padded with zeros."""
    piles: list[_Pile] = []
    # The next example is under way while this one is awaited.
    for arrays, _ in itertools.pairwise(itertools.chain(examples, [()])):
        piles = piles or [_Pile(array.shape, array.dtype) for array in arrays]
        for pile, array in zip(piles, arrays, strict=True):
            pile.add(np.asarray(array))
    return [jax.device_put(pile.view()) for pile in piles]


class _Pile:
    """It grows by `realloc`, which moves the pages of a large block and does not copy them."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self._bytes, self._start = np.zeros(0, np.uint8), 0
        self._count, self._shape, self._dtype = 0, shape, dtype

    def add(self, array: np.ndarray) -> None:
        if array.shape[-1] > self._shape[-1]:
            wider = _Pile(array.shape, self._dtype)
            for earlier in self.view():
                wider.add(earlier)
            vars(self).update(vars(wider))
        used, old_start = self._nbytes(), self._start
        self._count += 1
        self._bytes.resize(self._nbytes() + ALIGNMENT, refcheck=False)
        self._start = -self._bytes.ctypes.data % ALIGNMENT
        if self._start != old_start:
            self._bytes[self._start :][:used] = self._bytes[old_start:][:used]
        slot = self.view()[-1]
        slot[..., : array.shape[-1]], slot[..., array.shape[-1] :] = array, 0

    def view(self) -> np.ndarray:
        """Valid until the next `add`."""
        flat = self._bytes[self._start :][: self._nbytes()].view(self._dtype)
        return flat.reshape(self._count, *self._shape)

    def _nbytes(self) -> int:
        return self._count * int(np.prod(self._shape)) * self._dtype.itemsize
