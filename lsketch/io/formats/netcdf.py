"""NetCDF 3 and 4, through the NetCDF library."""

import contextlib
import functools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import scipy  # scipy.io loads on first use: importing it sets an environment variable

from lsketch.core.extras import import_extra
from lsketch.io.formats.cf import Decoder, decoder_of
from lsketch.io.formats.hdf5 import CHUNK_CACHE_BYTES
from lsketch.io.formats.netcdf_labels import COORDINATE_NAMES, read_labels
from lsketch.io.formats.netcdf_library import netcdf4, netcdf_lock, open_dataset
from lsketch.io.input_file import Index, InputFile, Stored
from lsketch.io.variables import Variable, choose_variables

# The attributes by which one variable names others that only describe it.
_REFERENCES = ("coordinates", "bounds", "climatology", "cell_measures")
_BOUNDS_ENDINGS = ("_bnds", "_bounds")


def open_netcdf(file: InputFile) -> list[Stored]:
    """The chosen variables, from any group. Coordinates and bounds are read only by their name."""
    check_whole(file)
    with open_dataset(file.path) as root, netcdf_lock():
        found = dict(_all_variables(root))
        if root.data_model.startswith("NETCDF3"):
            _check_claimed_size(file, found.values())
        wanted = (file.options.variable or "").removeprefix("/")
        coordinates = _coordinates(found) - {wanted}
        variables = {
            name: Variable(data.shape, "" if _holds_numbers(data) else "not numbers")
            for name, data in found.items()
            if name not in coordinates
        }
        return [_stored(file, name, found[name]) for name in choose_variables(file, variables)]


def check_whole(file: InputFile) -> None:
    """Refuses a file that is cut short, or whose data lies in other files."""
    if file.starts_with(b"CDF"):
        _check_complete(file)
    else:
        _check_self_contained(file)


def _check_complete(file: InputFile) -> None:
    """The NetCDF library gives zeros for what a classic file lacks. SciPy's reader notices."""
    if file.starts_with(b"CDF\x01", b"CDF\x02"):
        with file.path.open("rb") as stream:
            try:
                scipy.io.netcdf_file(stream, mmap=True).close()
            except (ValueError, IndexError):
                raise file.error("it is cut short or damaged: copy it again.") from None


def _check_claimed_size(file: InputFile, variables: Iterable[Any]) -> None:
    claimed = sum(math.prod(data.shape) * data.dtype.itemsize for data in variables)
    if claimed > file.path.stat().st_size:
        raise file.error(f"it is cut short: its header claims {claimed:,} bytes.")


def _check_self_contained(file: InputFile) -> None:
    """NetCDF 4 is HDF5, and its library would follow links to other files."""
    h5py = import_extra("h5py", "netcdf")
    with netcdf_lock(), h5py.File(file.path, "r") as root:  # the two may share one HDF5 library

        def name_if_outside(name: str, link: Any) -> str | None:
            if isinstance(link, h5py.HardLink):
                node = root[name]
                is_outside = isinstance(node, h5py.Dataset) and (node.external or node.is_virtual)
                return name if is_outside else None
            return name if isinstance(link, h5py.ExternalLink) else None

        if name := root.visititems_links(name_if_outside):
            raise file.error(f"{name} lies in other files, which are not opened: name those.")


def _all_variables(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, data in group.variables.items():
        yield prefix + name, data
    for name, inner in group.groups.items():
        yield from _all_variables(inner, f"{prefix}{name}/")


def _coordinates(found: dict[str, Any]) -> set[str]:
    """The names of the variables that only describe others."""
    groups = {data.group() for data in found.values()}
    owners = [*found.values(), *groups]
    references = [str(getattr(owner, key, "")) for owner in owners for key in _REFERENCES]
    named = {word.rpartition("/")[2] for word in " ".join(references).split()}
    return {
        name
        for name, data in found.items()
        if data.name in named
        or data.name in data.dimensions
        or data.name.lower() in COORDINATE_NAMES
        or data.name.lower().endswith(_BOUNDS_ENDINGS)
        or str(getattr(data, "standard_name", "")) in COORDINATE_NAMES
    }


def _holds_numbers(data: Any) -> bool:
    return isinstance(data.datatype, np.dtype) and data.datatype.kind in "iuf"


def _stored(file: InputFile, name: str, data: Any) -> Stored:
    if chunk := _chunk_shape(data):
        file.check_bytes(math.prod(chunk) * data.dtype.itemsize, f"a chunk of {name}")
    attributes = dict(vars(data))
    if data.dtype.itemsize > 1:  # what was never written holds the format's default
        default = netcdf4().default_fillvals[data.dtype.str[1:]]
        attributes.setdefault("_FillValue", data.dtype.type(default))
    decoder = decoder_of(file, name, attributes, data.dtype)
    read, labels = (
        functools.partial(_read, file, name, decoder),
        functools.partial(read_labels, file, name),
    )
    return Stored(data.shape, read, decoder.itemsize, variable=name, labels=labels)


def _chunk_shape(data: Any) -> list[int]:
    chunking = data.chunking()
    return chunking if isinstance(chunking, list) else []


def _read(
    file: InputFile, name: str, decoder: Decoder, indices: Iterable[Index]
) -> Iterator[np.ndarray]:
    with open_dataset(file.path) as root, _naming_missing_filters(file, name):
        with netcdf_lock():
            data = root[name]
            data.set_auto_maskandscale(False)
            if chunk := _chunk_shape(data):
                data.set_var_chunk_cache(_cache_bytes(file, data, chunk))
        for index in indices:
            with netcdf_lock():
                stored = data[index]
            yield decoder.decode(stored)


def _cache_bytes(file: InputFile, data: Any, chunk: list[int]) -> int:
    """Enough for the chunks that one step along the counting axis needs, and no more."""
    usual_axis = 1 if data.ndim == 2 and file.options.transpose else 0
    axis = file.options.axis or usual_axis
    spans = [
        math.ceil(extent / length) * length
        for extent, length in zip(data.shape, chunk, strict=True)
    ]
    spans[axis] = chunk[axis]
    return min(math.prod(spans) * data.dtype.itemsize, CHUNK_CACHE_BYTES)


@contextlib.contextmanager
def _naming_missing_filters(file: InputFile, name: str) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if "undefined filter" not in str(error):
            raise
        raise file.error(
            f"{name} needs an HDF5 filter that is not installed. Name its folder in "
            "HDF5_PLUGIN_PATH, or save the file with zlib."
        ) from None
