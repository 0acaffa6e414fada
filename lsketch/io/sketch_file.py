"""A sketch, or a stream's state, as one .npz file. See docs/reference/file-format.md."""

import dataclasses
import functools
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lsketch.backend.transfer import to_float
from lsketch.core.checks import check_count, check_number
from lsketch.core.read_options import MAX_BYTES, ReadOptions
from lsketch.io.formats.numpy_files import read_member
from lsketch.io.input_file import InputError, InputFile, software_fault
from lsketch.io.writing.atomic import atomic_write
from lsketch.runtime.shortages import is_out_of_memory
from lsketch.sketches.base import DenseSketch, Sketch
from lsketch.sketches.hadamard import HadamardSketch
from lsketch.sketches.sample import RowSample
from lsketch.sketches.sparse import SparseSketch
from lsketch.sketches.stacked import parts_of, stack
from lsketch.sketches.two_sided import TwoSidedSketch, check_two_sided, from_parts
from lsketch.stream.centered import CenteredDirections
from lsketch.stream.interface import init
from lsketch.stream.summary import Summary

FORMAT_VERSION = 2


class _SketchKind(NamedTuple):
    """A class of sketch, and the arguments of its constructor, which are also its attributes."""

    cls: Callable[..., Sketch]
    fields: tuple[str, ...]


_KINDS = {
    "sparse": _SketchKind(SparseSketch, ("positions", "values", "size")),
    "dense": _SketchKind(DenseSketch, ("matrix",)),
    "sample": _SketchKind(RowSample, ("indices", "weights", "n")),
    "hadamard": _SketchKind(HadamardSketch, ("rows", "scales")),
}
_SIDES = ("left", "right", "inner_left", "inner_right")
_OPTIONAL = ("rounding",)  # a file may lack these fields of a state, which then stay as at first


class LearnedFor(NamedTuple):
    """The rank and the drift limit that `lsketch learn` saves with a sketch, for other commands."""

    rank: int
    drift_limit: float


class _NewerFormatError(Exception):
    """Carries the version of a file from a later release."""


def save(path: str | os.PathLike, sketch: Sketch | TwoSidedSketch | Summary) -> None:
    """Writes a sketch or a stream's state to `path`, as a .npz archive with no pickle.

    No extension is added to the name. The write is atomic: if it fails or is interrupted, an
    existing file stays as it was. A sketch that comes unchanged from `load` keeps the rank and the
    drift limit that `lsketch learn` recorded in its file.

    Args:
        path: The file to write. Its folder must exist.
        sketch: A sketch, a `TwoSidedSketch`, or a state from `lsketch.stream`.

    Examples:
        >>> lsketch.save("sketch.npz", lsketch.count_sketch(key, 4, 20))
        >>> lsketch.load("sketch.npz").shape
        (4, 20)
    """
    save_learned(path, sketch, getattr(sketch, "_learned_for", None))


def save_learned(path: str | os.PathLike, sketch: Any, learned_for: LearnedFor | None) -> None:
    """Like `save`, and also records `learned_for`, if it is given."""
    arrays: dict[str, Any] = {"format_version": _version_for(sketch)}
    if learned_for:
        arrays |= learned_for._asdict()
    if isinstance(sketch, TwoSidedSketch):
        arrays["kinds"] = ["two_sided"]
        check_two_sided(sketch)
        for side, part in zip(_SIDES, sketch.parts, strict=True):
            arrays |= _arrays_of(part, f"{side}_")
    elif isinstance(sketch, Summary):
        arrays |= {"kinds": ["stream"], **_arrays_of_summary(sketch)}
    else:
        arrays |= _arrays_of(sketch, "")

    def read(name: str, default: Any = None) -> np.ndarray:
        return np.asarray(arrays[name])

    _build(read)  # never write what `load` would refuse
    with atomic_write(path) as file:
        np.savez(file, **arrays)


def load(path: str | os.PathLike, *, max_bytes: int = MAX_BYTES) -> Any:
    """Reads the sketch or the stream's state that `save` wrote, in this release or any earlier one.

    Nothing is unpickled. A float64 sketch comes back as float32 unless x64 is on.

    Args:
        path: A file from `save`, or from the command `lsketch learn`.
        max_bytes: The most memory that the file's arrays may take, in bytes.

    Raises:
        ValueError: If the file is damaged, is not a sketch, comes from a newer release, or claims
            more than `max_bytes`.

    Examples:
        >>> sketch = lsketch.count_sketch(key, 4, 20)
        >>> lsketch.save("sketch.npz", sketch)
        >>> np.array_equal(lsketch.load("sketch.npz").values, sketch.values)
        True
    """
    sketch, learned_for = load_learned(InputFile(Path(path), ReadOptions(max_bytes=max_bytes)))
    if learned_for:  # outside the pytree, so that a sketch made from this one does not inherit it
        vars(sketch)["_learned_for"] = learned_for
    return sketch


def load_learned(file: InputFile) -> tuple[Any, LearnedFor | None]:
    """Like `load`, and also returns the file's `LearnedFor`, or None if it has none."""
    path = file.path
    with path.open("rb") as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                file.check_bytes(sum(item.file_size for item in archive.infolist()), "its arrays")
                read = functools.partial(_read_array, file, archive)
                sketch = _build(read)
                has_rank = "rank.npy" in archive.namelist()
                learned_for = _learned_for(read) if has_rank else None
                return sketch, learned_for
        except InputError:
            raise
        except _NewerFormatError as error:
            raise ValueError(
                f"{path} has format version {error}, newer than the version {FORMAT_VERSION} that "
                "this release reads: upgrade lsketch."
            ) from None
        # zipfile, zlib and NumPy's header parser share no base class for damaged input.
        except Exception as error:
            if is_out_of_memory(error):
                raise MemoryError(f"There is too little memory to read {path}.") from error
            if fault := software_fault(error):
                raise file.error(fault) from error
            raise ValueError(
                f"{path} is damaged or is not an lsketch file ({str(error).rstrip('.')}). "
                "Restore it from a copy, or save the sketch again."
            ) from error


def _version_for(sketch: Any) -> int:
    """The oldest format version that can hold `sketch`, so that older releases can open it."""
    return 2 if isinstance(sketch, CenteredDirections) else 1


def _arrays_of(sketch: Sketch, prefix: str) -> dict[str, Any]:
    parts = parts_of(sketch)
    kinds = [_kind_of(part) for part in parts]
    arrays: dict[str, Any] = {f"{prefix}kinds": kinds}
    for index, (part, kind) in enumerate(zip(parts, kinds, strict=True)):
        for field in _KINDS[kind].fields:
            arrays[f"{prefix}{field}_{index}"] = np.asarray(getattr(part, field))
    return arrays


def _kind_of(part: Sketch) -> str:
    for name, kind in _KINDS.items():
        if type(part) is kind.cls:
            return name
    raise TypeError(f"Cannot save a {type(part).__name__}: save DenseSketch(sketch.to_dense()).")


def _read_array(
    file: InputFile, archive: zipfile.ZipFile, name: str, default: Any = None
) -> np.ndarray:
    if f"{name}.npy" not in archive.namelist():
        if default is not None:
            return default
        raise ValueError(f"it has no array named {name}")
    return read_member(file, archive, name)


def _learned_for(read: Callable[[str], np.ndarray]) -> LearnedFor:
    limit = read("drift_limit").item()
    check_number("drift_limit", limit)
    return LearnedFor(check_count("rank", read("rank").item()), limit)


def _build(read: Callable[..., np.ndarray]) -> Sketch | TwoSidedSketch | Summary:
    """Constructs and checks the saved object, from the arrays that `read(name)` gives."""
    version = read("format_version").item()
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"its format version is {version!r}")
    if version > FORMAT_VERSION:
        raise _NewerFormatError(version)
    if read("kinds").tolist() == ["stream"]:
        return _build_summary(read, center=version > 1 and read("center").item())
    if read("kinds").tolist() != ["two_sided"]:
        return _build_stack(read, "")
    parts = [_build_stack(read, f"{side}_") for side in _SIDES]
    sketches = from_parts(*parts)
    check_two_sided(sketches)
    return sketches


def _build_stack(read: Callable[[str], np.ndarray], prefix: str) -> Sketch:
    parts = []
    for index, kind in enumerate(read(f"{prefix}kinds").tolist()):
        if kind not in _KINDS:
            raise ValueError(f"it holds a sketch of the unknown kind {kind!r}")
        cls, fields = _KINDS[kind]
        arguments = [read(f"{prefix}{field}_{index}") for field in fields]
        parts.append(cls(*arguments))
    return stack(*parts)


def _arrays_of_summary(state: Summary) -> dict[str, np.ndarray]:
    """Every field of the state as an array, under the field's name."""
    fields = dataclasses.fields(state)
    arrays = {field.name: np.asarray(getattr(state, field.name)) for field in fields}
    if isinstance(state, CenteredDirections):
        arrays["center"] = np.asarray(True)
    return arrays


def _build_summary(read: Callable[..., np.ndarray], center: bool) -> Summary:
    """Rebuilds a state from the arrays that `read(name)` gives, and refuses inconsistent ones."""
    rows = to_float(read("rows"), "rows")
    size = read("size").item()
    if rows.ndim != 2 or not 0 < size <= len(rows):
        raise ValueError(f"rows has the shape {rows.shape}, which does not fit the size {size}")
    method = read("method").item()
    start = functools.partial(init, method=method, size=size, width=rows.shape[1], dtype=rows.dtype)
    plain = start(jax.random.key(0))  # shows which options the method has
    options = {name: read(name).item() for name in ("alpha", "nonzeros") if hasattr(plain, name)}
    state = start(jax.random.key(0), center=center, **options)

    def restore(path: tuple, blank: jax.Array) -> jax.Array:
        name = path[0].name
        array = read(name, np.asarray(blank)) if name in _OPTIONAL else read(name)
        if (array.shape, array.dtype.kind) != (blank.shape, blank.dtype.kind):
            raise ValueError(f"{name} must be {blank.dtype} of shape {blank.shape}")
        if array.dtype.kind == "f":
            return jnp.asarray(to_float(array, name), blank.dtype)
        return jnp.asarray(array, blank.dtype)

    state = jax.tree.map_with_path(restore, state)
    if not state._is_consistent():
        raise ValueError("its counters do not fit its rows")
    return state
