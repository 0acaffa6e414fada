"""Matrices that are read once, in order, so that a video need not be decoded to be counted."""

import dataclasses
import sys
from collections.abc import Iterator
from typing import Any

from lsketch.core.matrices import HostMatrix
from lsketch.core.read_options import ReadOptions
from lsketch.io.cut import Cut
from lsketch.io.paths import Source, find_files
from lsketch.io.reading import Opened, cut_into_matrices


class OnePass(Opened):
    """The matrices of `read_matrices(source, **options)`, for one pass. Do not write to them.

    Attributes:
        expected: How many there are, unless a video has other than one frame in each packet.
    """

    def __init__(self, source: Source, **options: Any) -> None:
        self._options = chosen = ReadOptions(**options)
        files = find_files(source, chosen)
        # A stride that runs on into the next file needs the true count.
        files[0].shared.may_guess_counts = len(files) == 1 or chosen.stride == 1
        super().__init__(files, cut_into_matrices(files))
        places = range(0, sum(len(cut.starts) for cut in self._cuts), chosen.stride)
        self.expected = len(places[: chosen.limit])
        self._begun: list[tuple[int, Cut, range]] = []  # each with the index of its first matrix

    def __iter__(self) -> Iterator[HostMatrix]:
        stride, left = self._options.stride, self._options.limit or sys.maxsize
        index = passed = 0
        for cut in self._cuts:
            whole = (
                dataclasses.replace(cut, starts=range(sys.maxsize))
                if cut.stored.is_guessed
                else cut
            )
            numbers = range(-passed % stride, len(whole.starts), stride)[: left - index]
            self._begun.append((index, cut, numbers))
            for a in whole.read(numbers):
                yield a
                index += 1
            passed += len(cut.starts)

    def origin(self, index: int) -> str:
        """Where a matrix that the pass has reached comes from, for a message."""
        first, cut, numbers = next(entry for entry in reversed(self._begun) if entry[0] <= index)
        return cut.origin(numbers[index - first])
