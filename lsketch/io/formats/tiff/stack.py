"""Which pages of a TIFF file hold data, and in which order."""

import bisect
import functools
import itertools
import operator
import struct
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from lsketch.core.extras import import_extra
from lsketch.io.formats.images import stored_pages
from lsketch.io.formats.tiff.page import Page
from lsketch.io.input_file import Index, InputFile, Stored

_OVERVIEW_OR_MASK = 0b101  # bits of the tag NewSubfileType


class _Run(NamedTuple):
    """The matrices of one directory (a page's header): their number, shape and kind."""

    directory: int
    matrices: int
    shape: tuple[int, int]
    is_colour: bool


def open_tiff(file: InputFile) -> list[Stored]:
    """A matrix for each page, or for each band of each page, in the order of the file."""
    with _open(file) as tiff:
        is_extra = [_is_overview_or_mask(page) for page in _walk(file, tiff)]
        if not is_extra:
            raise file.error("it is cut short or damaged: it has no page.")
        if any(is_extra) and not all(is_extra):
            file.note("set aside its overviews and masks.")
        wanted = [number for number, extra in enumerate(is_extra) if not extra]
        runs = [_run(file, tiff, number) for number in wanted or range(len(is_extra))]
    firsts = list(itertools.accumulate((run.matrices for run in runs), initial=0))
    if len({run.shape for run in runs}) > 1:
        file.note("its pages differ in size.")
    read = functools.partial(_read, file, [run.directory for run in runs], firsts)
    return [stored_pages(file, firsts[-1], runs[0].shape, read, runs[0].is_colour)]


def _open(file: InputFile) -> Any:
    # For these variants tifffile would open other files that the metadata names, or guess at pages.
    plain = dict.fromkeys(("is_ome", "is_mmstack", "is_ndtiff", "is_scanimage"), False)
    return import_extra("tifffile", "tiff").TiffFile(file.path, **plain)


def _is_overview_or_mask(page: Any) -> bool:
    return bool(page.keyframe.subfiletype & _OVERVIEW_OR_MASK)


def _walk(file: InputFile, tiff: Any) -> Iterator[Any]:
    """Yields each page, and refuses a file that is cut short.

    The pages form a linked list, and tifffile itself stops without an error where a link is broken.
    """
    seen = set()
    for page in tiff.pages:
        if page.offset in seen:
            return
        seen.add(page.offset)
        if page.keyframe.is_final:  # some programs overstate the length of plain pixels
            end = page.dataoffsets[0] + page.nbytes
        else:
            end = max(map(operator.add, page.dataoffsets, page.databytecounts))
        _check_end(file, tiff, end)
        yield page
    if seen:
        tiff.filehandle.seek(tiff.pages.next_page_offset)
        pointer = tiff.filehandle.read(tiff.tiff.offsetsize)
        (following,) = struct.unpack(tiff.tiff.offsetformat, pointer)
        if following and following not in seen:
            raise file.error(f"it is cut short or damaged after {len(seen)} pages.")


def _check_end(file: InputFile, tiff: Any, end: int) -> None:
    if end > tiff.filehandle.size:
        raise file.error(
            f"it is cut short: its pixels end at byte {end:,}, but it has {tiff.filehandle.size:,}."
        )


def _run(file: InputFile, tiff: Any, directory: int) -> _Run:
    stored = tiff.pages[directory]
    page = Page(file, stored)
    frames = _frame_count(tiff, stored)
    if frames > 1:
        if not stored.is_final:
            raise file.error(f"it is cut short: it announces {frames} frames, but has one.")
        _check_end(file, tiff, stored.dataoffsets[0] + frames * stored.nbytes)
    return _Run(directory, frames * page.count, page.shape, page.is_colour)


def _frame_count(tiff: Any, page: Any) -> int:
    """The number of frames that one directory describes, which is usually 1.

    ImageJ, MetaMorph and tifffile may write a single directory for a whole stack.
    """
    if tiff.is_imagej and len(tiff.pages) == 1:
        images = tiff.imagej_metadata.get("images", 1)
        return images if images != page.shaped[0] else 1  # ImageJ may be counting one page's planes
    if tiff.is_stk or '"truncated": true' in page.keyframe.description:
        for series in tiff.series:
            if series.is_truncated and series.keyframe.offset == page.offset:
                return series.size // page.size
    return 1


def _read(
    file: InputFile, directories: list[int], firsts: list[int], indices: Iterable[Index]
) -> Iterator[np.ndarray]:
    """Yields the matrices at `indices`. Those of `directories[i]` are numbered from `firsts[i]`."""

    def run_of(number: int) -> int:
        return bisect.bisect_right(firsts, number) - 1

    numbers: Iterator[Any] = (index[0] for index in indices)
    with _open(file) as tiff:
        for run, group in itertools.groupby(numbers, run_of):
            page = Page(file, tiff.pages[directories[run]])
            for number in group:
                frame, within = divmod(number - firsts[run], page.count)
                yield page.matrix(within, frame)
