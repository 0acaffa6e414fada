"""Users' files as a lazy collection of matrices, as the rows of one long matrix, or in one pass."""

import bisect
import dataclasses
import itertools
import math
import operator
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy

from lsketch.core.matrices import HostMatrix, stored_entries
from lsketch.core.read_options import ReadOptions
from lsketch.core.text import printable, size_text
from lsketch.io.cut import BLOCK_BYTES, Cut, into_blocks, into_matrices, into_snapshots
from lsketch.io.formats import open_arrays
from lsketch.io.input_file import InputError, InputFile, Stored, check_real
from lsketch.io.labels import COMPARED_FIELDS, Labels, are_near
from lsketch.io.layout import Layout, layout_of_matrices
from lsketch.io.paths import Source, find_files

_MOST_DISPLACED = 5  # A folder of tiles would otherwise give a note for each.


def read_matrices(source: Source, **options: Any) -> "Matrices":
    """Opens files as a sequence of matrices, each read only when it is asked for.

    It reads .npy, .npz (SciPy sparse too), MATLAB, HDF5, NetCDF, NIfTI, ENVI, Matrix Market, CSV,
    TSV, Parquet, xlsx, images and video, and unpickles nothing. Whatever it sets aside or
    assumes is logged, and listed in the result's `.notes`.

    Args:
        source: A file, a folder or a glob pattern, or a list of these.
        **options: `variable`, `axis`, `stride`, `limit`, `window`, `hop`, `transpose`, `upright`,
            `bands`, `fill` and `max_bytes`; for tables also `header`, `skip_rows`, `skip_footer`,
            `columns`, `drop`, `delimiter`, `decimal` and `encoding`. The guide's page "Your files"
            explains them.

    Returns:
        A lazy sequence of NumPy or SciPy matrices, real or complex as they are stored.

    Raises:
        ValueError: If a file is damaged or ambiguous. The message names the option that settles it.

    Examples:
        >>> np.save("frames.npy", np.ones((6, 4, 3)))
        >>> matrices = lsketch.io.read_matrices("frames.npy", stride=2)
        >>> len(matrices), matrices[0].shape
        (3, (4, 3))
    """
    chosen = ReadOptions(**options)
    files = find_files(source, chosen)
    cuts = _cut_into_matrices(files)
    return Matrices(files, cuts, chosen_places(cuts, chosen))


def chosen_places(cuts: list[Cut], options: ReadOptions) -> range:
    """The places of the pieces that `stride` and `limit` select.

    A piece's *place* is its number when the pieces of all cuts are counted in order.
    """
    count = sum(len(cut.starts) for cut in cuts)
    return range(0, count, options.stride)[: options.limit]


def _cut_into_matrices(files: list[InputFile]) -> list[Cut]:
    """A cut for each array in the files. Files beyond the option `limit` are not opened."""
    options = files[0].options
    if options.flatten:
        raise ValueError(
            f"{options.say('flatten', True)} makes one long matrix, not a collection: leave it "
            "out, or use read_rows."
        )
    cuts = []
    certain_count = 0
    for file, stored in stored_arrays(files):
        cut = into_matrices(file, stored)
        cuts.append(cut)
        certain_count += 1 if stored.is_guessed else len(cut.starts)
        if options.limit and certain_count > (options.limit - 1) * options.stride:
            break
    return cuts


def read_rows(source: Source, **options: Any) -> "Rows":
    """Opens files as one long matrix: an iterable of blocks of rows, for `frequent_directions`.

    Several matrices are stacked one under another. With `flatten=True` each frame, band or volume
    is one row instead. Complex data is refused when a pass reaches it.

    Args:
        source: A file, a folder or a glob pattern, or a list of these.
        **options: `flatten`, and those of `read_matrices`. Here `stride` and `limit` count rows,
            and there are no windows. With `flatten` and `volumes`, a 3-D array is one row.

    Returns:
        An iterable of blocks of shape (count, width). Its `load()` gives the whole matrix.

    Examples:
        >>> np.save("frames.npy", np.ones((6, 4, 3)))
        >>> lsketch.io.read_rows("frames.npy", flatten=True).load().shape
        (6, 12)
    """
    chosen = ReadOptions(**options)
    if chosen.window:
        raise ValueError(f"One long matrix has no windows: leave {chosen.say('window')} out.")
    files = find_files(source, chosen)
    into_pieces = into_snapshots if chosen.flatten else into_blocks
    cuts = [into_pieces(file, stored) for file, stored in stored_arrays(files)]
    stacks = [cut for cut in cuts if len(cut.stored.shape) == 3 and len(cut.starts) > 1]
    if chosen.flatten and len(stacks) > 1:
        stacks[0].file.note(
            f"made a row of each slice of {size_text(stacks[0].piece_shape)}. If each array is "
            f"one volume of a series, {chosen.say('volumes', True)} makes a row of each."
        )
    return Rows(files, cuts)


class _OpenedFiles:
    """The base of `Matrices`, `Rows` and `OnePass`: opened files, and the cuts of their arrays."""

    def __init__(self, files: list[InputFile], cuts: list[Cut]) -> None:
        self._files = files
        self._cuts = cuts

    @property
    def paths(self) -> list[Path]:
        """The files in order, followed by any that belong to them, such as headers."""
        companions = [path for cut in self._cuts for path in cut.stored.companions]
        named = [file.path for file in self._files]
        return named + sorted(set(companions) - set(named))

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the columns, if a table gives them."""
        options = self._files[0].options
        return () if options.transpose or options.flatten else self._cuts[0].stored.names

    @property
    def notes(self) -> list[str]:
        """Messages on what the readers have set aside or assumed so far."""
        return list(self._files[0].shared.notes.values())


class Matrices(_OpenedFiles, Sequence):
    """The lazy sequence of NumPy or SciPy matrices that `read_matrices` returns.

    An integer index reads one matrix, while a slice or a list of indices gives another lazy
    sequence. Reading in order is fastest. The sequence can be pickled for a worker process, which
    then reads the files itself.
    """

    def __init__(self, files: list[InputFile], cuts: list[Cut], places: Sequence[int]) -> None:
        super().__init__(files, cuts)
        self._places = places
        # The place of each cut's first piece.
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
        """The file that a matrix comes from, and its number there, as text for a message.

        Args:
            index: The matrix's index in this sequence.
        """
        place = self._places[index]
        number = self._cut_number(place)
        return self._cuts[number].origin(place - self._firsts[number])

    def _cut_number(self, place: int) -> int:
        return bisect.bisect_right(self._firsts, place) - 1


class Rows(_OpenedFiles):
    """The iterable of blocks of rows that `read_rows` returns. Each pass reads the files again."""

    def __iter__(self) -> Iterator[HostMatrix]:
        options = self._files[0].options
        if options.flatten:
            return _in_blocks(self._flattened(), min(BLOCK_BYTES, options.max_bytes))
        return self._stacked()

    def _flattened(self) -> Iterator[HostMatrix]:
        places = chosen_places(self._cuts, self._files[0].options)
        pieces = Matrices(self._files, self._cuts, places)
        shape = None
        for index, piece in enumerate(pieces):
            self._check_real(piece, pieces.origin(index))
            if shape is None:
                shape = piece.shape
            if piece.shape != shape:
                raise InputError(
                    f"{printable(pieces.origin(index))}: it is {size_text(piece.shape)}, but those "
                    f"before it are {size_text(shape)}. Flatten matrices of one shape."
                )
            yield piece.reshape(1, -1)

    def _stacked(self) -> Iterator[HostMatrix]:
        options = self._files[0].options
        seen = 0
        width = None
        end = options.limit * options.stride if options.limit else math.inf
        for cut in self._cuts:
            for block in cut.read(range(len(cut.starts))):
                self._check_real(block, cut.file.path)
                if width is None:
                    width = block.shape[1]
                if block.shape[1] != width:
                    raise cut.file.error(
                        f"it has {block.shape[1]} columns, but the rows before it have {width}. "
                        "Name files of one width."
                    )
                first = -seen % options.stride  # continues the stride of the previous block
                stop = int(min(end - seen, block.shape[0]))
                yield block[first : stop : options.stride]
                seen += block.shape[0]
                if seen >= end:
                    return

    def _check_real(self, block: HostMatrix, origin: object) -> None:
        if not self._files[0].shared.is_for_pca:
            check_real(block, origin)

    def load(self) -> HostMatrix:
        """The whole matrix, if it fits in `max_bytes`. It is sparse if any file's matrix is."""
        blocks = []
        nbytes = 0
        for block in self:
            nbytes += stored_entries(block).nbytes
            self._files[0].check_bytes(nbytes, "the start of the matrix alone")
            blocks.append(block)
        return _joined(blocks)


def _in_blocks(rows: Iterator[HostMatrix], budget: int) -> Iterator[HostMatrix]:
    """Joins single rows into blocks of about `budget` bytes.

    A streaming summary takes about as long to add one wide row as to add a block of them.
    """
    for first in rows:
        count = max(budget // (first.shape[1] * first.dtype.itemsize), 1)
        yield _joined([first, *itertools.islice(rows, count - 1)])


def _joined(blocks: list[Any]) -> HostMatrix:
    if all(isinstance(block, np.ndarray) for block in blocks):
        return np.concatenate(blocks)
    return scipy.sparse.vstack(list(map(scipy.sparse.csr_array, blocks)), "csr")


class _ReachedCut(NamedTuple):
    """A cut that the pass has reached."""

    first_index: int
    """The index, in the whole pass, of the first matrix taken from the cut."""
    cut: Cut
    numbers: range
    """The numbers, within the cut, of the pieces that the pass takes."""


class OnePass(_OpenedFiles):
    """The matrices of `read_matrices(source, **options)`, for a single pass in order.

    A video is then not decoded to be counted. Do not write to the matrices: a video's frames are
    the decoder's own buffers.

    Attributes:
        expected: The number of matrices. For a video it may be an estimate, from the packets.
    """

    def __init__(self, source: Source, **options: Any) -> None:
        self._options = ReadOptions(**options)
        files = find_files(source, self._options)
        # To continue a stride into the next file, each file's count must be exact.
        files[0].shared.may_guess_counts = len(files) == 1 or self._options.stride == 1
        super().__init__(files, _cut_into_matrices(files))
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


def stored_arrays(files: list[InputFile]) -> Iterator[tuple[InputFile, Stored]]:
    """Yields each chosen array with its file, and checks its shape and its columns' names."""
    names: tuple[str, ...] = ()
    first: Stored | None = None
    displaced = 0
    for file in files:
        for stored in open_arrays(file):
            if len(stored.shape) < 2 or 0 in stored.shape:
                raise file.error(
                    f"no matrix: its array has the shape {stored.shape}. Save one with two axes, "
                    "or more for a collection, none of them empty."
                )
            names = names or stored.names
            if stored.names != names and sorted(stored.names) == sorted(names):
                raise file.error(
                    "its columns are in another order than in the files before it. Give one order "
                    f"with {file.options.say('columns', ','.join(names[:3]) + ',...')}."
                )
            if stored.names and stored.names != names:
                file.note("its columns have other names than in the files before it.")
            first = first or stored
            if displaced < _MOST_DISPLACED and (how := _difference(first.header, stored.header)):
                displaced += 1
                file.note(f"{how} from the first file's, which a result records.")
            yield file, stored
    if first is None:
        raise files[0].error("no matrix: it has no rows.")


def _difference(first: dict[str, Any], header: dict[str, Any]) -> str | None:
    """How a file's header disagrees with the first file's on where and when its entries lie."""
    if displacement := Labels(header=first).displacement_from(Labels(header=header)):
        return displacement
    if ("size" in first) != ("size" in header):  # Only a georeferenced raster has this field.
        return "its georeferencing differs"
    for key in COMPARED_FIELDS:
        if key in first and key in header and not are_near(first[key], header[key]):
            return f"its header's field {key} differs"
    return None
