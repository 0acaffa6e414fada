"""Writing an array that comes in blocks, in the format that the file's extension names."""

import contextlib
import csv
import gzip
import io
import itertools
import logging
import math
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lsketch.core.extras import import_extra
from lsketch.core.text import as_spreadsheet_text, printable
from lsketch.io.layout import Layout
from lsketch.io.writing.atomic import atomic_write, check_writable
from lsketch.io.writing.netcdf import NETCDF_SUFFIXES, new_dataset
from lsketch.io.writing.pictures import VIDEO_FORMATS, write_png, write_tiff, write_video
from lsketch.io.writing.stacked_arrays import npy_header

Writer = Callable[[Path, Layout, Iterable[np.ndarray], np.dtype], list[str]]
"""`writer(path, layout, blocks, dtype)` writes a file, and returns notes on what it lost."""

_LONGEST_NIFTI_1_AXIS = 2**15 - 1
_MOST_NIFTI_AXES = 7
_ALIGNED = 2  # NIfTI's code for a space that is aligned to something unnamed
_SLAB_BYTES = 2**26


def writer_for(path: Path, dtype: np.dtype) -> Writer:
    """The writer for a path's extension. Refuses complex data if the format cannot hold it."""
    for ending, writer in _WRITERS.items():
        if path.name.lower().endswith(ending):
            if dtype.kind == "c" and writer not in (_write_npy, _write_nifti, write_tiff):
                raise ValueError(f"Cannot write complex data to {path}: name a .npy file.")
            return writer
    raise ValueError(f"Cannot write {path}: its name must end in one of {', '.join(_WRITERS)}.")


def noted(path: Path, notes: list[str]) -> list[str]:
    """Logs a writer's notes, and returns them with the file's name."""
    notes = [f"{path}: {note}" for note in notes]
    for note in notes:
        logging.getLogger("lsketch").warning("%s", printable(note))
    return notes


def _write_npy(path: Path, layout: Layout, blocks: Iterable, dtype: np.dtype) -> list[str]:
    with atomic_write(path) as file:
        write_as_npy(file, path, layout, blocks, dtype)
    return layout.lost_labels()


def write_as_npy(
    stream: Any, path: Path, layout: Layout, blocks: Iterable, dtype: np.dtype
) -> None:
    """Writes the bytes of a .npy file to a `stream`, which ends up in `path`."""
    is_fortran = len(layout.shape) > 1 and layout.axes[:1] == (len(layout.shape) - 1,)
    stream.write(npy_header(layout.shape, dtype, is_fortran))
    _write_entries(stream, path, layout, blocks, dtype, is_fortran)


def _write_nifti(path: Path, layout: Layout, blocks: Iterable, dtype: np.dtype) -> list[str]:
    nibabel, given = import_extra("nibabel", "nifti"), layout.labels.header
    if len(layout.shape) > _MOST_NIFTI_AXES:
        raise ValueError(f"Cannot write {len(layout.shape)} axes to {path}: name a .npy file.")
    is_long = max(layout.shape) > _LONGEST_NIFTI_1_AXIS
    header = nibabel.Nifti2Header() if is_long else nibabel.Nifti1Header()
    header.set_data_shape(layout.shape)
    header.set_data_dtype(dtype)
    zooms, known = np.ones(len(layout.shape)), given.get("zooms", [])
    notes = layout.lost_labels("affine")
    # Slices that were stacked along a new axis no longer lie in the scan's space.
    is_series_of_volumes = (len(known), layout.axes) == (3, (3,))
    if len(known) == len(zooms) or is_series_of_volumes:
        strides = np.ones(_MOST_NIFTI_AXES)
        strides[layout.axes[0]] = layout.options.get("stride", 1)
        zooms[: len(known)] = known
        zooms *= strides[: len(zooms)]
        # Analyze has no codes, and earlier releases recorded only the transform that counts.
        fields = given.get("nifti", {"sform_code": given["space"] or _ALIGNED})
        header.set_sform(np.multiply(given["affine"], [*strides[:3], 1]))
        if "qform" in given:
            header.set_qform(np.multiply(given["qform"], [*strides[:3], 1]))
        for name, value in fields.items():
            header[name] = value.encode("latin-1") if isinstance(value, str) else value
        header["xyzt_units"] = given["units"]
    elif known:
        notes.append("it has no affine, as its slices no longer make whole volumes.")
    header.set_zooms(zooms)
    header.set_data_offset(header.single_vox_offset)
    with atomic_write(path) as file, contextlib.ExitStack() as stack:
        stream: Any = file
        if path.suffix.lower() == ".gz":
            stream = stack.enter_context(gzip.GzipFile("", "wb", compresslevel=1, fileobj=file))
        header.write_to(stream)
        _write_entries(stream, path, layout, blocks, dtype, is_fortran=True)
    return notes


def _write_entries(
    stream: Any, path: Path, layout: Layout, blocks: Iterable, dtype: np.dtype, is_fortran: bool
) -> None:
    """Writes the bare numbers, through a temporary file if the blocks come in another order."""
    slowest_first = range(len(layout.shape))[:: -1 if is_fortran else 1]
    if layout.axes == tuple(slowest_first[: len(layout.axes)]):
        for block in blocks:
            in_order = np.moveaxis(block.T, -1, 0) if is_fortran else block
            stream.write(np.ascontiguousarray(in_order, dtype).data.cast("B"))
        return
    with _assembled_on_disk(path, layout, blocks, dtype, is_fortran) as (scratch, _):
        shutil.copyfileobj(scratch, stream)


@contextlib.contextmanager
def _assembled_on_disk(
    path: Path, layout: Layout, blocks: Iterable, dtype: np.dtype, is_fortran: bool
) -> Any:
    """Yields a temporary file beside `path` that holds the whole array, and its memory map."""
    with tempfile.TemporaryFile(dir=check_writable(path).parent) as scratch:
        # Writing zeros reserves the space. Through the map, a full disk would crash the process.
        zeros, nbytes = bytes(2**20), math.prod(layout.shape) * dtype.itemsize
        for start in range(0, nbytes, len(zeros)):
            scratch.write(zeros[: nbytes - start])
        scratch.flush()
        whole = np.memmap(scratch, dtype, "r+", 0, layout.shape, "F" if is_fortran else "C")
        fill(whole, layout, blocks)
        whole.flush()
        scratch.seek(0)
        yield scratch, whole


def fill(whole: Any, layout: Layout, blocks: Iterable) -> None:
    """Puts each block in its place in an array, or in anything that is indexed like one."""
    start, counts = 0, [layout.shape[axis] for axis in layout.axes]
    index: list[Any] = [slice(None)] * len(layout.shape)
    for block in blocks if layout.axes[:1] in ((), (0,)) else _in_slabs(blocks):
        if len(layout.axes) == 1:
            index[layout.axes[0]] = slice(start, start + len(block))
            whole[tuple(index)] = np.moveaxis(block, 0, layout.axes[0])
        else:
            for number, piece in enumerate(block, start):
                for axis, place in zip(layout.axes, np.unravel_index(number, counts), strict=True):
                    index[axis] = int(place)
                whole[tuple(index)] = piece
        start += len(block)


def _in_slabs(blocks: Iterable) -> Iterator[np.ndarray]:
    """Joins small blocks, since writing one along a later axis touches the whole file."""
    rest = iter(blocks)
    for first in rest:
        yield np.concatenate([first, *itertools.islice(rest, _SLAB_BYTES // max(first.nbytes, 1))])


def _write_netcdf(path: Path, layout: Layout, blocks: Iterable, dtype: np.dtype) -> list[str]:
    name = layout.variable.rpartition("/")[2] or "data"
    with new_dataset(path, layout) as dataset:
        about = layout.dimensions, dtype, layout.labels.attributes
        fill(dataset.add_variable(name, *about), layout, blocks)
    return dataset.notes + layout.lost_labels("coordinates", "file_attributes", "axes")


def _write_csv(path: Path, layout: Layout, blocks: Iterable, dtype: np.dtype) -> list[str]:
    is_table, notes = len(layout.shape) == 2, layout.lost_labels("names")
    delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
    with atomic_write(path) as file, contextlib.ExitStack() as stack:
        if layout.names:
            text = io.StringIO()
            writer = csv.writer(text, delimiter=delimiter, lineterminator="\r\n")
            writer.writerow(map(as_spreadsheet_text, layout.names))
            file.write(text.getvalue().removesuffix("\r\n").encode() + b"\n")
        if is_table and layout.axes != (0,):
            _, whole = stack.enter_context(_assembled_on_disk(path, layout, blocks, dtype, False))
            blocks = [whole]
        elif not is_table and layout.count > 1:
            notes.append(f"its {layout.count} matrices stand one under another.")
        for block in blocks:
            rows = block.reshape(-1, math.prod(block.shape[-1 - layout.is_colour :]))
            for row in rows.astype(dtype, copy=False):  # `str` gives just the digits needed.
                file.write(delimiter.join(row.astype(str).tolist()).encode() + b"\n")
    return notes


_WRITERS: dict[str, Writer] = {
    ".npy": _write_npy,
    **dict.fromkeys((".tif", ".tiff"), write_tiff),
    **dict.fromkeys(NETCDF_SUFFIXES, _write_netcdf),
    **dict.fromkeys((".nii", ".nii.gz"), _write_nifti),
    **dict.fromkeys((".csv", ".tsv"), _write_csv),
    ".png": write_png,
    **dict.fromkeys(VIDEO_FORMATS, write_video),
}
