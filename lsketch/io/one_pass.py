"""Matrices that are read once, in order, so that a video need not be decoded to be counted."""

import dataclasses
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

from lsketch.core.matrices import HostMatrix
from lsketch.core.read_options import ReadOptions
from lsketch.io.cut import Cut
from lsketch.io.layout import Layout, layout_of_matrices
from lsketch.io.paths import Source, find_files
from lsketch.io.reading import OpenedFiles, chosen_places, cut_into_matrices


class _ReachedCut(NamedTuple):
    """A cut that the pass has reached."""

    first_index: int
    """The index, in the whole pass, of the first matrix taken from the cut."""
    cut: Cut
    numbers: range
    """The numbers, within the cut, of the pieces that the pass takes."""


class OnePass(OpenedFiles):
    """The matrices of `read_matrices(source, **options)`, for a single pass in order.

    Do not write to the matrices: a video's frames are the decoder's own buffers.

    Attributes:
        expected: The number of matrices. For a video it may be an estimate, from the packets.
    """

    def __init__(self, source: Source, **options: Any) -> None:
        self._options = ReadOptions(**options)
        files = find_files(source, self._options)
        # To continue a stride into the next file, each file's count must be exact.
        files[0].shared.may_guess_counts = len(files) == 1 or self._options.stride == 1
        super().__init__(files, cut_into_matrices(files))
        self.expected = len(chosen_places(self._cuts, self._options))
        self._reached: list[_ReachedCut] = []
        self._dtype = ""

    def __iter__(self) -> Iterator[HostMatrix]:
        stride = self._options.stride
        limit = self._options.limit or sys.maxsize
        index = 0
        pieces_before = 0
        for cut in self._cuts:
            readable = cut
            if cut.stored.is_guessed:  # read on until the pages end
                readable = dataclasses.replace(cut, starts=range(sys.maxsize))
            first = -pieces_before % stride  # continues the stride of the previous cut
            numbers = range(first, len(readable.starts), stride)[: limit - index]
            self._reached.append(_ReachedCut(index, cut, numbers))
            for a in readable.read(numbers):
                self._dtype = a.dtype.name
                yield a
                index += 1
            pieces_before += len(cut.starts)

    def layout(self, count: int) -> Layout:
        """The layout of the source, given the `count` of matrices that the pass has found."""
        return dataclasses.replace(layout_of_matrices(self._cuts, count), dtype=self._dtype)

    def origin(self, index: int) -> str:
        """Where a matrix that the pass has reached comes from, for a message."""
        reached = next(x for x in reversed(self._reached) if x.first_index <= index)
        return reached.cut.origin(reached.numbers[index - reached.first_index])
