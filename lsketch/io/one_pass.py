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


class _Begun(NamedTuple):
    """A cut that the pass has reached."""

    first_index: int
    """The index, in the pass, of its first matrix."""
    cut: Cut
    numbers: range
    """Those of its pieces that the pass takes."""


class OnePass(OpenedFiles):
    """The matrices of `read_matrices(source, **options)`, for one pass. Do not write to them.

    Attributes:
        expected: How many there are, unless a video has other than one frame in each packet.
    """

    def __init__(self, source: Source, **options: Any) -> None:
        self._options = ReadOptions(**options)
        files = find_files(source, self._options)
        # A stride that runs on into the next file needs the true count.
        files[0].shared.may_guess_counts = len(files) == 1 or self._options.stride == 1
        super().__init__(files, cut_into_matrices(files))
        self.expected = len(chosen_places(self._cuts, self._options))
        self._begun: list[_Begun] = []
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
            first = -pieces_before % stride  # the stride runs on from the cut before
            numbers = range(first, len(readable.starts), stride)[: limit - index]
            self._begun.append(_Begun(index, cut, numbers))
            for a in readable.read(numbers):
                self._dtype = a.dtype.name
                yield a
                index += 1
            pieces_before += len(cut.starts)

    def layout(self, count: int) -> Layout:
        """Where the matrices lie in their source, once the pass has found how many there are."""
        return dataclasses.replace(layout_of_matrices(self._cuts, count), dtype=self._dtype)

    def origin(self, index: int) -> str:
        """Where a matrix that the pass has reached comes from, for a message."""
        begun = next(begun for begun in reversed(self._begun) if begun.first_index <= index)
        return begun.cut.origin(begun.numbers[index - begun.first_index])
