"""How an array in a file is cut into matrices, windows, blocks of rows or flattened rows."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from lsketch.core.matrices import HostMatrix, stored_entries
from lsketch.core.products import aligned_copy
from lsketch.core.text import listing, size_text
from lsketch.io.input_file import Index, InputFile, Stored

BLOCK_BYTES = 2**25


@dataclasses.dataclass(frozen=True)
class Cut:
    """An array cut into pieces of `length` along one axis, or into single places if it is None."""

    file: InputFile
    stored: Stored
    axes: tuple[int, ...]
    """Those that count the pieces, the slowest first."""
    starts: range
    length: int | None

    def __post_init__(self) -> None:
        nbytes = math.prod(self.piece_shape) * self.stored.itemsize
        self.file.check_bytes(nbytes, f"a matrix of {size_text(self.piece_shape)}")

    @property
    def piece_shape(self) -> tuple[int, ...]:
        """The shape of a full piece, before it is transposed."""
        shape = list(self.stored.shape)
        if self.length:
            shape[self.axes[0]] = self.length
            return tuple(shape)
        return tuple(extent for axis, extent in enumerate(shape) if axis not in self.axes)

    def read(self, numbers: Iterable[int]) -> Iterator[HostMatrix]:
        """The pieces of these numbers. In one pass over a video, they are the decoder's own."""
        ours, theirs = itertools.tee(self._index(self.starts[number]) for number in numbers)
        pieces = self.stored.read(theirs)
        with self.file.explaining():
            for index, piece in zip(ours, pieces, strict=not self.stored.is_guessed):
                if isinstance(piece, np.ndarray) and not self.stored.is_guessed:
                    piece = aligned_copy(piece, piece.dtype.newbyteorder("="))
                self._check_or_fill(piece, index)
                yield piece.T if self.file.options.transpose else piece

    def origin(self, number: int) -> str:
        """Where a piece comes from, for a message."""
        return f"{self.file.path}" + (f", matrix {number}" if len(self.starts) > 1 else "")

    def _index(self, start: int) -> Index:
        index: list[int | slice] = [slice(None)] * len(self.stored.shape)
        slowest, *others = self.axes
        for axis in reversed(others):
            start, index[axis] = divmod(start, self.stored.shape[axis])
        index[slowest] = slice(start, start + self.length) if self.length else start
        return tuple(index)

    def _check_or_fill(self, piece: HostMatrix, index: Index) -> None:
        entries, options = stored_entries(piece), self.file.options
        if entries.dtype.kind != "f" or (is_finite := np.isfinite(entries)).all():
            return
        if options.fill is None:
            place = list(np.unravel_index(is_finite.argmin(), entries.shape))
            if not isinstance(piece, np.ndarray):
                place = [axis[place[0]] for axis in piece.tocoo().coords]
            in_file = [
                (part.start or 0) + place.pop(0) if isinstance(part, slice) else part
                for part in index
            ]
            raise self.file.error(
                f"the entry [{listing(in_file)}], counted from 0, is missing, NaN or infinite. "
                f"Replace such entries with {options.say('fill', 0)}."
            )
        if abs(options.fill) > float(np.finfo(entries.dtype).max):
            raise self.file.error(
                f"{options.say('fill', options.fill)} is too large for its {entries.dtype} values."
            )
        self.file.note(f"put {options.fill:g} in place of missing values, NaN and infinity.")
        entries[~is_finite] = options.fill


def into_matrices(file: InputFile, stored: Stored) -> Cut:
    """A piece for each matrix of a collection, or for each window of one matrix."""
    options, axis = file.options, _slowest_axis(file, stored)
    extent, window, is_collection = stored.shape[axis], options.window, len(stored.shape) > 2
    if is_collection and not window:
        return _collection(file, stored, axis)
    if not window:
        return Cut(file, stored, (axis,), range(1), extent)
    if is_collection or window > extent:
        raise file.error(
            f"{options.say('window', window)} needs one table with that many "
            f"{('rows', 'columns')[axis == 1]}, but this is {size_text(stored.shape)}."
        )
    starts = range(0, extent - window + 1, options.hop or window)
    if rest := extent - starts[-1] - window:
        file.note(f"set aside the last {rest} {('rows', 'columns')[axis]}, which fill no window.")
    return Cut(file, stored, (axis,), starts, window)


def into_blocks(file: InputFile, stored: Stored) -> Cut:
    """Pieces that, one under another, make one long matrix."""
    if len(stored.shape) > 2:
        file.note(
            "took its matrices as one, each under the one before; "
            f"{file.options.say('flatten', True)} makes a row of each."
        )
        return into_matrices(file, stored)
    axis = int(file.options.transpose)
    budget = min(BLOCK_BYTES, file.options.max_bytes)
    length = max(budget // (8 * stored.shape[1 - axis]), 1)
    return Cut(file, stored, (axis,), range(0, stored.shape[axis], length), length)


def into_snapshots(file: InputFile, stored: Stored) -> Cut:
    """A piece for each frame, band or volume, which `flatten` makes a row of."""
    if len(stored.shape) <= 3:
        return into_matrices(file, stored)
    axis = _slowest_axis(file, stored)
    cut = Cut(file, stored, (axis,), range(stored.shape[axis]), None)
    file.note(f"made a row of each volume of {size_text(cut.piece_shape)}, along axis {axis}.")
    return cut


def _slowest_axis(file: InputFile, stored: Stored) -> int:
    axis, axes = file.options.axis, len(stored.shape)
    if axis is None:
        return axes - 1 if stored.counts_last and axes > 2 else 0
    if not -axes <= axis < axes or (stored.is_pages and axis % axes):
        what = "frames or pages" if stored.is_pages else f"an array of {size_text(stored.shape)}"
        raise file.error(f"{file.options.say('axis', axis)} does not fit {what}: leave it out.")
    return axis % axes


def _collection(file: InputFile, stored: Stored, slowest: int) -> Cut:
    """All axes count but two, in the order in which the format stores them."""
    others = [axis for axis in range(len(stored.shape)) if axis != slowest]
    if stored.counts_last:
        others.reverse()
    axes = (slowest, *others[:-2])
    cut = Cut(file, stored, axes, range(math.prod(stored.shape[axis] for axis in axes)), None)
    if len(axes) > 1:
        file.note(
            f"took its array of {size_text(stored.shape)} as {len(cut.starts)} matrices of "
            f"{size_text(cut.piece_shape)}, counted by the axes {listing(axes)}, the last fastest."
        )
    return cut
