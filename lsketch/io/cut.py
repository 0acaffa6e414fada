"""How an array in a file is cut into pieces: matrices, windows, blocks of rows or volumes."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import cast

import numpy as np

from lsketch.core.matrices import HostMatrix, aligned_copy, stored_entries
from lsketch.core.text import listing, size_text
from lsketch.io.input_file import Index, InputFile, Stored

BLOCK_BYTES = 2**25  # the size of a block of rows, unless max_bytes is smaller
_SLAB_BYTES = 2**27

# Programs mark missing values with the largest float32 or float64, or NetCDF's default fill value.
_USUAL_MARKS = (3.4e38, 1.797e308, 9.97e36)


@dataclasses.dataclass(frozen=True)
class Cut:
    """The division of one stored array into pieces, which are read on demand."""

    file: InputFile
    stored: Stored
    axes: tuple[int, ...]
    """The counting axes, whose indices select a piece. The slowest-changing comes first."""
    starts: range
    """Each piece's first index, with the counting axes flattened into one."""
    length: int | None
    """A piece's extent along the counting axis, or None if a piece is a single index of it."""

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
        """Yields the pieces with these numbers, checked or filled, and transposed if asked.

        A dense piece is an aligned copy, except in one pass over a video, where it is the decoder's
        own buffer.
        """
        wanted = (self._index(self.starts[number]) for number in numbers)
        indices, indices_for_reader = itertools.tee(wanted)
        pieces = self._read_stored(indices_for_reader)
        with self.file.explaining():
            for index, piece in zip(indices, pieces, strict=not self.stored.is_guessed):
                if isinstance(piece, np.ndarray) and not self.stored.is_guessed:
                    piece = aligned_copy(piece, piece.dtype.newbyteorder("="))
                self._check_or_fill(piece, index)
                yield piece.T if self.file.options.transpose else piece

    def _read_stored(self, indices: Iterable[Index]) -> Iterator[HostMatrix]:
        """`Stored.read`, but by *slabs* of many pieces where each is scattered over the file.

        With time as the last axis, for example, reading a single frame touches the whole file.
        """
        stored, axis = self.stored, self.axes[0]
        outermost = len(stored.shape) - 1 if stored.counts_last or stored.is_column_major else 0
        step_bytes = math.prod(stored.shape) // stored.shape[axis] * stored.itemsize
        steps = min(_SLAB_BYTES, self.file.options.max_bytes // 4) // max(step_bytes, 1)
        if self.length or axis == outermost or not step_bytes or steps < 2:
            yield from stored.read(indices)
            return

        def slab_of(group: list) -> Index:
            places = [index[axis] for index in group]
            index = [slice(None)] * len(stored.shape)
            index[axis] = slice(min(places), max(places) + 1)
            return tuple(index) if len(group) > 1 else group[0]

        runs: Iterator = itertools.groupby(indices, lambda index: cast(int, index[axis]) // steps)
        groups, groups_for_reader = itertools.tee(list(run) for _, run in runs)
        for group, slab in zip(groups, stored.read(map(slab_of, groups_for_reader)), strict=True):
            first = min(index[axis] for index in group)
            for index in group:
                within = (*index[:axis], index[axis] - first, *index[axis + 1 :])
                yield slab[within] if len(group) > 1 else slab

    def origin(self, number: int) -> str:
        """Where a piece comes from, for a message."""
        if len(self.starts) > 1:
            return f"{self.file.path}, matrix {number}"
        return str(self.file.path)

    def _index(self, start: int) -> Index:
        """The index into the stored array of the piece that begins at `start`."""
        index: list[int | slice] = [slice(None)] * len(self.stored.shape)
        slowest, *others = self.axes
        for axis in reversed(others):
            index[axis] = start % self.stored.shape[axis]
            start //= self.stored.shape[axis]
        index[slowest] = slice(start, start + self.length) if self.length else start
        return tuple(index)

    def _check_or_fill(self, piece: HostMatrix, index: Index) -> None:
        """Refuses or fills NaN and infinity, and notes values that look like marks for gaps."""
        entries = stored_entries(piece)
        if entries.dtype.kind not in "fc":
            return
        if entries.itemsize == 2 and np.isfinite(entries).all():
            return  # float16 holds none of the marks, and its extremes are slow to find
        extremes = _extremes(entries)
        keeps_gaps = self.file.shared.is_for_pca and isinstance(piece, np.ndarray)
        if not np.isfinite(extremes).all():
            if not keeps_gaps or self.file.options.fill is not None:
                self._fill(piece, index)
            elif np.isinf(entries).any():
                self.file.note("took its infinite values for gaps.")
                entries[np.isinf(entries)] = np.nan
            extremes = _extremes(entries, np.fmin, np.fmax)
        for value in map(float, extremes):
            if any(math.isclose(abs(value), mark, rel_tol=1e-3) for mark in _USUAL_MARKS):
                self.file.note(
                    f"took {value:.3g} for data, though it is a usual mark for missing values. If "
                    "it is one, declare it in the file, or save NaN in its place."
                )

    def _fill(self, piece: HostMatrix, index: Index) -> None:
        options = self.file.options
        entries = stored_entries(piece)
        is_finite = np.isfinite(entries)
        if options.fill is None:
            in_file = _position_in_file(piece, index, int(is_finite.argmin()))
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


def _extremes(
    entries: np.ndarray, lower: np.ufunc = np.minimum, upper: np.ufunc = np.maximum
) -> list[np.floating]:
    """The extremes of the real and of the imaginary parts, and 0. By default NaN propagates."""
    parts = (entries.real, entries.imag) if entries.dtype.kind == "c" else (entries,)
    return [x.reduce(part, axis=None, initial=0) for part in parts for x in (lower, upper)]


def _position_in_file(piece: HostMatrix, index: Index, entry: int) -> list[int]:
    """The position in the whole array of stored entry number `entry` of the piece at `index`."""
    if isinstance(piece, np.ndarray):
        in_piece = list(np.unravel_index(entry, piece.shape))
    else:
        in_piece = [coordinates[entry] for coordinates in piece.tocoo().coords]
    in_file = []
    for part in index:
        if isinstance(part, slice):
            in_file.append((part.start or 0) + int(in_piece.pop(0)))
        else:
            in_file.append(part)
    return in_file


def into_matrices(file: InputFile, stored: Stored) -> Cut:
    """A cut with a piece for each matrix of a collection, or for each window of one matrix."""
    axis = slowest_axis(file, stored)
    if file.options.window:
        return _windows(file, stored, axis, file.options.window)
    if len(stored.shape) > 2:
        return _collection(file, stored, axis)
    return Cut(file, stored, (axis,), range(1), stored.shape[axis])


def into_blocks(file: InputFile, stored: Stored) -> Cut:
    """A cut whose pieces, one under another, make one long matrix."""
    if len(stored.shape) > 2:
        file.note(
            "took its matrices as one, each under the one before; "
            f"{file.options.say('flatten', True)} makes a row of each."
        )
        return into_matrices(file, stored)
    axis, say = 1 if file.options.transpose else 0, file.options.say
    if (
        file.options.axis is not None
        and slowest_axis(file, stored) != axis
        and not stored.is_colour
    ):
        file.note(f"ignored {say('axis', file.options.axis)}: {say('transpose', True)} decides.")
    row_bytes = 8 * stored.shape[1 - axis]  # as float64
    budget = min(BLOCK_BYTES, file.options.max_bytes)
    length = max(budget // row_bytes, 1)
    return Cut(file, stored, (axis,), range(0, stored.shape[axis], length), length)


def into_snapshots(file: InputFile, stored: Stored) -> Cut:
    """A cut with a piece for each frame, band or volume. `flatten` makes a row of each piece."""
    if len(stored.shape) == 3 and file.options.volumes:
        return _whole_volume(file, stored)
    if len(stored.shape) <= 3:
        return into_matrices(file, stored)
    axis = slowest_axis(file, stored)
    cut = Cut(file, stored, (axis,), range(stored.shape[axis]), length=None)
    file.note(f"made a row of each volume of {size_text(cut.piece_shape)}, along axis {axis}.")
    return cut


def _whole_volume(file: InputFile, stored: Stored) -> Cut:
    """A cut whose only piece is the whole array of three axes."""
    if stored.is_pages:
        read = functools.partial(_stacked_pages, file, stored)
        stored = dataclasses.replace(stored, read=read, is_pages=False)
    return Cut(file, stored, (0,), range(1), stored.shape[0])


def _stacked_pages(file: InputFile, stored: Stored, indices: Iterable[Index]) -> Iterator:
    """A `Read` that gives all the pages as one array, whatever the index."""
    for _ in indices:
        pages = []
        for page in stored.read((number,) for number in range(stored.shape[0])):
            if page.shape != stored.shape[1:]:
                raise file.error("its pages differ in size, so they make no volume.")
            file.check_bytes(stored.shape[0] * page.nbytes, f"its {stored.shape[0]} pages")
            pages.append(page)
        yield np.stack(pages)


def slowest_axis(file: InputFile, stored: Stored) -> int:
    """The slowest counting axis, never negative: the option `axis`, or the format's default."""
    axis = file.options.axis
    ndim = len(stored.shape)
    if axis is None:
        return ndim - 1 if stored.counts_last and ndim > 2 else 0
    if not -ndim <= axis < ndim or (stored.is_pages and axis % ndim >= ndim - 2):
        what = "frames or pages" if stored.is_pages else f"an array of {size_text(stored.shape)}"
        raise file.error(f"{file.options.say('axis', axis)} does not fit {what}: leave it out.")
    return axis % ndim


def _windows(file: InputFile, stored: Stored, axis: int, window: int) -> Cut:
    extent = stored.shape[axis]
    lines = "columns" if axis == 1 else "rows"
    if len(stored.shape) > 2 or window > extent:
        raise file.error(
            f"{file.options.say('window', window)} needs one table with that many {lines}, but "
            f"this is {size_text(stored.shape)}."
        )
    starts = range(0, extent - window + 1, file.options.hop or window)
    if rest := extent - starts[-1] - window:
        file.note(f"set aside the last {rest} {lines}, which fill no window.")
    return Cut(file, stored, (axis,), starts, window)


def _collection(file: InputFile, stored: Stored, slowest: int) -> Cut:
    """A cut in which two axes make the matrix, and all others count, in the format's order."""
    others = [axis for axis in range(len(stored.shape)) if axis != slowest]
    if stored.counts_last:
        others.reverse()
    axes = (slowest, *others[:-2])
    count = math.prod(stored.shape[axis] for axis in axes)
    cut = Cut(file, stored, axes, range(count), length=None)
    if len(axes) > 1:
        file.note(
            f"took its array of {size_text(stored.shape)} as {count} matrices of "
            f"{size_text(cut.piece_shape)}, counted by the axes {listing(axes)}, the last fastest."
        )
    return cut
