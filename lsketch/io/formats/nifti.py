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

_KEPT_FIELDS = ["sform_code", "qform_code", "toffset", "dim_info", "descrip"]
_KEPT_FIELDS += ("slice_code", "slice_start", "slice_end", "slice_duration")
_KEPT_FIELDS += ("intent_code", "intent_name", "intent_p1", "intent_p2", "intent_p3")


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
    header = _header(image)
    return [Stored(shape, read, itemsize, counts_last=True, companions=companions, header=header)]


def _header(image: Any) -> dict[str, Any]:
    """The fields of `Labels.header`. The affine is the sform, or if that has no code the qform."""
    header = image.header
    zooms = [abs(float(zoom)) for zoom in header.get_zooms()]
    about = {"affine": image.affine.tolist(), "zooms": zooms, "space": 0, "units": 0}
    if "sform_code" not in header:  # Analyze
        return about
    fields = {name: header[name].item() for name in _KEPT_FIELDS}
    fields = {key: x.decode("latin-1") if isinstance(x, bytes) else x for key, x in fields.items()}
    left_out = ["header extensions"] if len(header.extensions) else []
    if fields["qform_code"]:
        try:
            about["qform"] = header.get_qform().tolist()
        except (ValueError, import_extra("nibabel", "nifti").spatialimages.HeaderDataError):
            fields["qform_code"] = 0
            left_out.append("qform, which is invalid")
    space = fields["sform_code"] or fields["qform_code"]
    units = int(header["xyzt_units"])
    return about | {"space": space, "units": units, "nifti": fields, "left_out": left_out}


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
