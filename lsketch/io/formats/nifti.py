"""Brain scans: NIfTI and Analyze, as nibabel reads them. The axes stay as they are stored."""

import functools
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lsketch.core.extras import import_extra
from lsketch.io.formats.envi import data_files_of, header_of
from lsketch.io.input_file import Index, InputFile, Stored
from lsketch.io.labels import Labels


def open_nifti(file: InputFile) -> list[Stored]:
    """The file's one array, scaled as its header says."""
    image = _load(file)
    data = image.dataobj
    path = Path(image.file_map["image"].filename).absolute()
    file.check_numbers(data.dtype)
    shape = tuple(map(int, data.shape))
    end = data.offset + math.prod(shape) * data.dtype.itemsize
    if path.suffix.lower() != ".gz":
        file.check_length(shape, end, path.stat().st_size)
    spec = shape, data.dtype, data.offset, data.slope, data.inter
    is_scaled = data.slope != 1 or data.inter != 0
    itemsize = (np.promote_types(data.dtype, np.float64) if is_scaled else data.dtype).itemsize
    read = functools.partial(_read, path, spec, end)
    parts = [Path(part.filename) for part in image.file_map.values()]
    companions = tuple(part for part in parts if part.exists())
    labels = functools.partial(_labels, file)
    return [Stored(shape, read, itemsize, counts_last=True, companions=companions, labels=labels)]


def _labels(file: InputFile) -> Labels:
    image = _load(file)
    header = import_extra("nibabel", "nifti").Nifti2Header.from_header(image.header, check=False)
    about = {
        "affine": image.affine.tolist(),
        "space": int(header["sform_code"] or header["qform_code"]),
        "zooms": [abs(float(zoom)) for zoom in header.get_zooms()],
        "units": int(header["xyzt_units"]),
    }
    return Labels(header=about)


def _load(file: InputFile) -> Any:
    """The scan as a nibabel image, with its numbers still on disk.

    nibabel would look for a.nii.Gz when given a.Nii.Gz, so files with capitals in their extensions
    are named to it explicitly.
    """
    nibabel = import_extra("nibabel", "nifti")
    if file.path.name.lower().endswith((".nii", ".nii.gz")):
        parts = {"image": file.path}
        kinds = [nibabel.Nifti1Image, nibabel.Nifti2Image]
    else:
        header = header_of(file.path) or file.path
        data_files = data_files_of(header) if header == file.path else [file.path]
        images = [path for path in data_files if path.suffix.lower() == ".img"]
        parts = {"header": header, "image": images[0] if images else header.with_suffix(".img")}
        kinds = [nibabel.Nifti1Pair, nibabel.Nifti2Pair, nibabel.Spm2AnalyzeImage]
    extensions = "".join(suffix for path in parts.values() for suffix in path.suffixes[-2:])
    if not extensions.islower():
        with nibabel.openers.ImageOpener(parts.get("header", file.path)) as stream:
            start = stream.read(nibabel.Nifti2Header.sizeof_hdr)
        for kind in kinds:
            if kind.header_class.may_contain_header(start):
                names = {part: str(path) for part, path in parts.items()}
                names.setdefault("mat", str(file.path.with_suffix(".mat")))  # SPM looks for one
                return kind.from_file_map(kind.make_file_map(names), mmap=False)
    return nibabel.load(file.path, mmap=False)


def _read(path: Path, spec: tuple, end: int, indices: Iterable[Index]) -> Iterator[np.ndarray]:
    nibabel = import_extra("nibabel", "nifti")
    # One stream serves the pass. Given a name, nibabel would inflate from the start for each piece.
    with nibabel.openers.ImageOpener(path) as stream:
        data = nibabel.arrayproxy.ArrayProxy(stream, spec, mmap=False)
        for index in indices:
            piece = data[index]
            if stream.tell() == end:
                stream.read(1)  # only reading to the end verifies the checksum
            yield piece
