"""Reads a result of `lsketch pca`, `factor` or `svd`, and multiplies it out block by block."""

import functools
import math
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lsketch.core.matrices import working_dtype
from lsketch.core.read_options import ReadOptions
from lsketch.core.text import listing, size_text
from lsketch.io.formats.netcdf.reader import read_header, read_whole
from lsketch.io.formats.numpy_files import open_member, read_member
from lsketch.io.input_file import InputFile
from lsketch.io.layout import Layout
from lsketch.io.writing.modes import LAYOUT_ATTRIBUTE

_BLOCK_ENTRIES = 2**21
_NO_RESULT = "it is no result of 'lsketch pca', 'factor' or 'svd': pass one of those."


class Result(NamedTuple):
    """An opened file of modes (from `pca`) or of factors (from `factor` or `svd`)."""

    layout: Layout
    rank: int
    dtype: np.dtype
    matrix_shape: tuple[int, int] | None
    """The shape of each factored matrix, or None for modes."""
    blocks: Callable[[int], Iterator[np.ndarray]]
    """`blocks(rank)` yields the approximation of that rank, in the blocks of `Layout`."""


def open_result(path: Path, max_bytes: int) -> Result:
    """Opens a result. Modes are loaded at once, while factors are read one matrix at a time."""
    file = InputFile(path, ReadOptions(max_bytes=max_bytes, flag_prefix="--"))
    with file.explaining():
        if file.starts_with(b"\x89HDF", b"CDF"):
            return _open_netcdf(file)
        if not file.starts_with(b"PK"):
            raise file.error(_NO_RESULT)
        with zipfile.ZipFile(path) as archive:
            names = {name.removesuffix(".npy") for name in archive.namelist()}
            read = functools.partial(read_member, file, archive)
            layout = None
            if "layout" in names:
                text = read("layout").item()
                layout = Layout.from_json(text, lambda number, _: read(f"coordinate_{number}"))
            if layout and "components" in names:
                return _modes(file, layout, read, "weights" in names)
            if {"u", "s", "vt"} <= names:
                return _factors(file, layout, read("s"), "mean" in names)
    raise file.error(_NO_RESULT)


def _open_netcdf(file: InputFile) -> Result:
    variables, group_attributes = read_header(file)
    if LAYOUT_ATTRIBUTE not in group_attributes[""]:
        raise file.error(_NO_RESULT)

    def read(name: str) -> np.ndarray:
        return read_whole(file, name, variables[name])

    layout = Layout.from_json(group_attributes[""][LAYOUT_ATTRIBUTE], lambda _, name: read(name))
    space = layout.of_piece(layout.dimensions)
    if (variables["components"].dimensions[1:], variables["mean"].dimensions) != (space, space):
        raise file.error(f"its dimensions were changed: put them in the order {listing(space)}.")
    return _modes(file, layout, read, "weights" in variables)


def _modes(file: InputFile, layout: Layout, read: Callable, has_weights: bool) -> Result:
    components, scores, mean = (read(name) for name in ("components", "scores", "mean"))
    dtype = working_dtype(components.dtype, scores.dtype, mean.dtype, x64=True)
    components, scores, mean = (x.astype(dtype, copy=False) for x in (components, scores, mean))
    shape, rank = layout.piece_shape, len(components)
    if (components.shape[1:], mean.shape, scores.shape) != (shape, shape, (layout.count, rank)):
        raise file.error(f"its arrays no longer fit the {size_text(layout.shape)} of their source.")
    if has_weights:
        components = components / read("weights").astype(components.real.dtype)
    flat = components.reshape(rank, mean.size)
    step = max(_BLOCK_ENTRIES // mean.size, 1)

    def blocks(rank: int) -> Iterator[np.ndarray]:
        for start in range(0, len(scores), step):
            block = (scores[start : start + step, :rank] @ flat[:rank]).reshape(-1, *shape)
            block += mean
            yield block

    return Result(layout, rank, components.dtype, None, blocks)


def _factors(file: InputFile, layout: Layout | None, s: np.ndarray, has_mean: bool) -> Result:
    members = [open_member(file, name) for name in ("u", "vt", "mean")[: 2 + has_mean]]
    shapes = [member.shape for member in members]
    if s.ndim != 2 or [len(x) for x in shapes[:2]] != [3, 3]:
        raise file.error(_NO_RESULT)
    (count, rank), n, d = s.shape, shapes[0][1], shapes[1][2]
    layout = layout or Layout((count, n, d), (0,))  # older files record none
    expected = [(count, n, rank), (count, rank, d), (count, d)][: len(shapes)]
    if shapes != expected or math.prod(layout.shape) != count * n * d or not count:
        raise file.error("its arrays do not fit each other.")
    file.check_bytes(n * d * s.itemsize, f"a matrix of {n} x {d}")

    def items() -> Iterator[tuple]:
        def of(member: int) -> Iterator[np.ndarray]:
            rest = (slice(None),) * (len(shapes[member]) - 1)
            return members[member].read((index, *rest) for index in range(count))

        with file.explaining():
            yield from zip(s, *map(of, range(len(members))), strict=True)

    def blocks(rank: int) -> Iterator[np.ndarray]:
        for values, u, vt, *mean in items():
            yield layout.block_of_matrix(sum(mean, (u[:, :rank] * values[:rank]) @ vt[:rank]))

    return Result(layout, rank, working_dtype(next(items())[1].dtype, x64=True), (n, d), blocks)
