"""Users' files as a lazy collection of matrices, or as the rows of one long matrix."""

import bisect
import dataclasses
import itertools
import math
import operator
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from lsketch.core.matrices import HostMatrix, stored_entries
from lsketch.core.products import aligned_copy
from lsketch.core.read_options import ReadOptions
from lsketch.core.text import listing, size_text
from lsketch.io.formats import open_arrays
from lsketch.io.input_file import Index, InputFile, Stored
from lsketch.io.paths import Source, find_files

_BLOCK_BYTES = 2**25


def read_matrices(source: Source, **options: Any) -> "Matrices":
    """Opens files as a sequence of matrices, each read only when it is asked for.

    It reads .npy, .npz (SciPy sparse too), MATLAB, HDF5, Matrix Market, CSV and TSV, images and
    video, and unpickles nothing. What is set aside is logged, and listed in `.notes`.

    Args:
        source: A file, a folder or a glob pattern, or a list of these.
        **options: `variable`, `axis`, `stride`, `limit`, `window`, `hop`, `transpose`, `fill` and
            `max_bytes`; for tables also `header`, `skip_rows`, `skip_footer`, `columns`, `drop`,
            `delimiter`, `decimal` and `encoding`. See docs/files.md.

    Raises:
        ValueError: If a file is damaged or ambiguous. The message names the option that settles it.
    """
    chosen = ReadOptions(**options)
    files = find_files(source, chosen)
    cuts = cut_into_matrices(files)
    places = range(0, sum(len(cut.starts) for cut in cuts), chosen.stride)
    return Matrices(files, cuts, places[: chosen.limit])


def cut_into_matrices(files: list[InputFile]) -> list["Cut"]:
    """Opens as many of the files as the option `limit` needs."""
    options, cuts, count = files[0].options, [], 0
    for file, stored in _arrays(files):
        cuts.append(_into_matrices(file, stored))
        count += 1 if stored.is_guessed else len(cuts[-1].starts)
        if options.limit and count > (options.limit - 1) * options.stride:
            break
    return cuts


def read_rows(source: Source, **options: Any) -> "Rows":
    """Opens files as one long matrix: an iterable of blocks of rows, for `frequent_directions`.

    Several matrices stand one under another. The arguments are those of `read_matrices`, but
    `stride` and `limit` count rows, and there are no windows.
    """
    chosen = ReadOptions(**options)
    if chosen.window:
        raise ValueError(f"One long matrix has no windows: leave {chosen.say('window')} out.")
    files = find_files(source, chosen)
    return Rows(files, [_into_blocks(file, stored) for file, stored in _arrays(files)])


@dataclasses.dataclass(frozen=True)
class Cut:
    """An array cut along an axis, into pieces of `length`, or into single places if it is None."""

    file: InputFile
    stored: Stored
    axis: int
    starts: range
    length: int | None

    def __post_init__(self) -> None:
        shape = list(self.stored.shape)
        shape[self.axis : self.axis + 1] = [self.length] if self.length else []
        nbytes = math.prod(shape) * self.stored.itemsize
        self.file.check_bytes(nbytes, f"a matrix of {size_text(shape)}")

    def read(self, numbers: Iterable[int]) -> Iterator[HostMatrix]:
        """The pieces of these numbers. In one pass over a video, they are the decoder's own."""
        ours, theirs = itertools.tee(self.starts[number] for number in numbers)
        pieces = self.stored.read(map(self._index, theirs))
        with self.file.explaining():
            for start, piece in zip(ours, pieces, strict=not self.stored.is_guessed):
                if isinstance(piece, np.ndarray) and not self.stored.is_guessed:
                    piece = aligned_copy(piece, piece.dtype.newbyteorder("="))
                self._check_or_fill(piece, start)
                yield piece.T if self.file.options.transpose else piece

    def origin(self, number: int) -> str:
        """Where a piece comes from, for a message."""
        return f"{self.file.path}" + (f", matrix {number}" if len(self.starts) > 1 else "")

    def _index(self, start: int) -> Index:
        along = slice(start, start + self.length) if self.length else start
        return tuple(
            along if i == self.axis else slice(None) for i in range(len(self.stored.shape))
        )

    def _check_or_fill(self, piece: HostMatrix, start: int) -> None:
        entries, options = stored_entries(piece), self.file.options
        if entries.dtype.kind != "f" or (is_finite := np.isfinite(entries)).all():
            return
        if options.fill is None:
            place = list(np.unravel_index(is_finite.argmin(), entries.shape))
            if not isinstance(piece, np.ndarray):
                place = [axis[place[0]] for axis in piece.tocoo().coords]
            if self.length:
                place[self.axis] += start
            else:
                place.insert(self.axis, np.intp(start))
            raise self.file.error(
                f"the entry [{listing(place)}], counted from 0, is NaN or infinite. Replace such "
                f"entries with {options.say('fill', 0)}."
            )
        self.file.note(f"put {options.fill:g} in place of NaN and infinity.")
        entries[~is_finite] = options.fill


class Opened:
    """What all results of reading share."""

    def __init__(self, files: list[InputFile], cuts: list[Cut]) -> None:
        self._files, self._cuts = files, cuts

    @property
    def paths(self) -> list[Path]:
        """The files, in order."""
        return [file.path for file in self._files]

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the columns, if a table gives them."""
        return () if self._files[0].options.transpose else self._cuts[0].stored.names

    @property
    def notes(self) -> list[str]:
        """What has been set aside or assumed so far."""
        return list(self._files[0].shared.notes.values())


class Matrices(Opened, Sequence):
    """What `read_matrices` returns. Its items are NumPy or SciPy arrays, in the file's dtype.

    A slice or a list of indices gives another lazy sequence. Going through it in order is fastest.
    """

    def __init__(self, files: list[InputFile], cuts: list[Cut], places: Sequence[int]) -> None:
        super().__init__(files, cuts)
        self._places = places
        self._firsts = list(itertools.accumulate((len(cut.starts) for cut in cuts), initial=0))

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return Matrices(self._files, self._cuts, self._places[index])
        if np.ndim(index):
            if np.asarray(index).dtype == bool:
                index = np.arange(len(self))[index]
            return Matrices(self._files, self._cuts, [self._places[i] for i in index])
        (matrix,) = self[[operator.index(index)]]
        return matrix

    def __iter__(self) -> Iterator[HostMatrix]:
        for number, places in itertools.groupby(self._places, self._cut_number):
            first = self._firsts[number]
            yield from self._cuts[number].read(place - first for place in places)

    def origin(self, index: int) -> str:
        """Where a matrix comes from, for a message."""
        number = self._cut_number(place := self._places[index])
        return self._cuts[number].origin(place - self._firsts[number])

    def _cut_number(self, place: int) -> int:
        return bisect.bisect_right(self._firsts, place) - 1


class Rows(Opened):
    """What `read_rows` returns. Each pass over it reads the files again."""

    def __iter__(self) -> Iterator[HostMatrix]:
        options, seen, width = self._files[0].options, 0, 0
        end = options.limit * options.stride if options.limit else math.inf
        for cut in self._cuts:
            for block in cut.read(range(len(cut.starts))):
                if block.shape[1] != (width := width or block.shape[1]):
                    raise cut.file.error(
                        f"it has {block.shape[1]} columns, but the rows before it have {width}. "
                        "Name files of one width."
                    )
                stop = int(min(end - seen, block.shape[0]))
                yield block[-seen % options.stride : stop : options.stride]
                if (seen := seen + block.shape[0]) >= end:
                    return

    def load(self) -> HostMatrix:
        """The whole matrix, within `max_bytes`. It is sparse if any file's is."""
        blocks, nbytes = [], 0
        for block in self:
            nbytes += stored_entries(block).nbytes
            self._files[0].check_bytes(nbytes, "the start of the matrix alone")
            blocks.append(block)
        if all(isinstance(block, np.ndarray) for block in blocks):
            return np.concatenate(blocks)
        return scipy.sparse.vstack(list(map(scipy.sparse.csr_array, blocks)), "csr")


def _arrays(files: list[InputFile]) -> Iterator[tuple[InputFile, Stored]]:
    names: tuple[str, ...] = ()
    for file in files:
        for stored in open_arrays(file):
            if len(stored.shape) not in (2, 3) or 0 in stored.shape:
                raise file.error(
                    f"no matrix: its array has the shape {stored.shape}. Save one with two axes, "
                    "or three for a collection, none of them empty."
                )
            names = names or stored.names
            if stored.names != names and sorted(stored.names) == sorted(names):
                raise file.error(
                    "its columns are in another order than in the files before it. Give one order "
                    f"with {file.options.say('columns', ','.join(names[:3]) + ',...')}."
                )
            if stored.names and stored.names != names:
                file.note("its columns have other names than in the files before it.")
            yield file, stored


def _axis(file: InputFile, stored: Stored) -> int:
    axis, axes = file.options.axis, len(stored.shape)
    if axis is None:
        return stored.axis if axes == 3 else 0
    if not -axes <= axis < axes or (stored.is_pages and axis % axes):
        what = "frames or pages" if stored.is_pages else f"an array of {size_text(stored.shape)}"
        raise file.error(f"{file.options.say('axis', axis)} does not fit {what}: leave it out.")
    return axis % axes


def _into_matrices(file: InputFile, stored: Stored) -> Cut:
    options, axis = file.options, _axis(file, stored)
    extent, window = stored.shape[axis], options.window
    if len(stored.shape) == 3 and not window:
        return Cut(file, stored, axis, range(extent), None)
    if not window:
        return Cut(file, stored, axis, range(1), extent)
    if len(stored.shape) == 3 or window > extent:
        raise file.error(
            f"{options.say('window', window)} needs one table with that many "
            f"{('rows', 'columns')[axis == 1]}, but this is {size_text(stored.shape)}."
        )
    starts = range(0, extent - window + 1, options.hop or window)
    if rest := extent - starts[-1] - window:
        file.note(f"set aside the last {rest} {('rows', 'columns')[axis]}, which fill no window.")
    return Cut(file, stored, axis, starts, window)


def _into_blocks(file: InputFile, stored: Stored) -> Cut:
    if len(stored.shape) == 3:
        file.note("took its matrices as one, each under the one before.")
        return _into_matrices(file, stored)
    axis = int(file.options.transpose)
    budget = min(_BLOCK_BYTES, file.options.max_bytes)
    length = max(budget // (8 * stored.shape[1 - axis]), 1)
    return Cut(file, stored, axis, range(0, stored.shape[axis], length), length)
