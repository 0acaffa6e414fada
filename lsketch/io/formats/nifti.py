"""Brain scans: NIfTI and Analyze, as nibabel reads them. The axes stay as they are stored."""

import functools
import math
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from lsketch.core.extras import import_extra
from lsketch.io.input_file import Index, InputFile, Stored


def open_nifti(file: InputFile) -> list[Stored]:
    """The file's one array, scaled as its header says."""
    image = import_extra("nibabel", "nifti").load(file.path, mmap=False)
    data = image.dataobj
    path = Path(image.file_map["image"].filename).absolute()
    file.check_numbers(data.dtype)
    shape = tuple(map(int, data.shape))
    end = data.offset + math.prod(shape) * data.dtype.itemsize
    if path.suffix.lower() != ".gz":
        file.check_length(shape, end, path.stat().st_size)
    layout = shape, data.dtype, data.offset, data.slope, data.inter
    is_scaled = data.slope != 1 or data.inter != 0
    itemsize = (np.promote_types(data.dtype, np.float64) if is_scaled else data.dtype).itemsize
    read = functools.partial(_read, path, layout, end)
    parts = [Path(part.filename) for part in image.file_map.values()]
    companions = tuple(part for part in parts if part.exists())
    return [Stored(shape, read, itemsize, counts_last=True, companions=companions)]


def _read(path: Path, layout: tuple, end: int, indices: Iterable[Index]) -> Iterator[np.ndarray]:
    nibabel = import_extra("nibabel", "nifti")
    # One stream serves the pass. Given a name, nibabel would inflate from the start for each piece.
    with nibabel.openers.ImageOpener(path) as stream:
        data = nibabel.arrayproxy.ArrayProxy(stream, layout, mmap=False)
        for index in indices:
            piece = data[index]
            if stream.tell() == end:
                stream.read(1)  # only reading to the end verifies the checksum
            yield piece
