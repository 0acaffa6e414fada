"""The results of `lsketch pca`, `factor` and `svd`: writing them, and multiplying them out again.

A file of *modes* is a .npz or NetCDF. A file of *factors* is a .npz, which is written while later
matrices are solved. Both record the `Layout` of their source.
"""

import functools
import itertools
import math
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lsketch.core.extras import import_extra
from lsketch.core.matrices import as_dense, working_dtype
from lsketch.core.read_options import ReadOptions, option_fields
from lsketch.core.text import listing, size_text
from lsketch.io.formats.netcdf import read_header, read_whole
from lsketch.io.formats.numpy_files import open_member, read_member
from lsketch.io.input_file import InputFile
from lsketch.io.labels import HEADER_FIELDS, Labelled
from lsketch.io.layout import Layout
from lsketch.io.paths import Source
from lsketch.io.reading import OnePass
from lsketch.io.samples import Samples
from lsketch.io.writing.atomic import atomic_write, check_writable
from lsketch.io.writing.data import fill, noted, write_as_npy
from lsketch.io.writing.netcdf import NETCDF_SUFFIXES, netcdf4, new_dataset
from lsketch.io.writing.stacked_arrays import StackedArrays

if TYPE_CHECKING:  # `rebuild` needs no solver
    from lsketch.decomposition.pca import PrincipalComponents
    from lsketch.decomposition.projection import Projection

LAYOUT_ATTRIBUTE = "lsketch_layout"  # the NetCDF attribute that holds the layout's JSON
# The names in a NetCDF result, which the input's dimensions and coordinates must not have.
_OWN_NAMES = {"mode", "components", "scores", "mean", "explained_variance_ratio", "singular_values"}
_OWN_NAMES |= {"weights", "sparse"}

_BLOCK_ENTRIES = 2**21
_MOVED_SCORES, _SCORES_ROUNDING = 0.25, 1e-3  # shares of the residual, and of the anomalies
_NO_RESULT = "it is no result of 'lsketch pca', 'factor' or 'svd': pass one of those."


# Writing


def check_modes_file(path: Path, layout: Layout, has_scales: bool) -> None:
    """Refuses, before the work is done, a file that could not hold the result."""
    if path.suffix.lower() == ".npz":
        return
    if path.suffix.lower() not in NETCDF_SUFFIXES:
        raise ValueError(
            f"Cannot write modes to {path}: name a .npz or .nc file. 'lsketch rebuild' turns that "
            "into data of other formats."
        )
    netcdf4()  # this writes the file, and `rebuild` reads it with h5py
    import_extra("h5py", "netcdf")
    if np.dtype(layout.dtype).kind == "c":
        raise ValueError(f"Cannot write complex modes to {path}: name a .npz file.")
    own = _OWN_NAMES | ({"scales"} if has_scales else set())
    if taken := own & {*layout.dimensions, *layout.labels.coordinates}:
        raise ValueError(
            f"The input uses the name {min(taken)}, as {path} would: name a .npz file."
        )


def labelled_modes(
    found: "PrincipalComponents",
    layout: Layout,
    weights: np.ndarray | None,
    scales: np.ndarray | None,
) -> dict[str, Labelled]:
    """The arrays of a file of modes, with their axes and units. `scales` is a row of the matrix."""
    space, time = layout.of_piece(layout.dimensions), layout.dimensions[layout.axes[0]]
    units = {key: x for key, x in layout.labels.attributes.items() if key == "units"}

    def about(meaning: str, has_units: bool = True) -> dict:
        return {"long_name": meaning} | (units if has_units else {})

    is_unscaled = scales is None
    modes, mean = layout.block_of_rows(found.components), layout.block_of_rows(found.mean[None])[0]
    arrays = {
        "components": Labelled(("mode", *space), modes, about("modes of unit length", False)),
        "scores": Labelled(
            (time, "mode"), found.scores, about("each mode's amplitude", is_unscaled)
        ),
        "mean": Labelled(space, mean, about("the mean that was subtracted")),
        "explained_variance_ratio": Labelled(("mode",), found.shares, about("share", False)),
        "singular_values": Labelled(
            ("mode",), found.singular_values, about("singular values", is_unscaled)
        ),
    }
    if weights is not None:
        arrays["weights"] = Labelled(space, weights, about("factors of the anomalies", False))
    if scales is not None:
        spreads = layout.block_of_rows(scales[None])[0]
        arrays["scales"] = Labelled(space, spreads, about("divisors of the anomalies"))
    return arrays


def write_modes(
    path: Path,
    layout: Layout,
    make_arrays: Callable[[], dict[str, Labelled]],
    outliers: Iterable[np.ndarray] | None,
    dtype: np.dtype,
) -> tuple[dict[str, Labelled], list[str]]:
    """Writes the arrays and the layout, and returns the arrays and any notes.

    Any `outliers`, in blocks of rows of `dtype`, go first. They may exceed memory, and the scores
    may be known only after the pass that finds them.
    """
    blocks = None if outliers is None else map(layout.block_of_rows, outliers)
    if path.suffix.lower() not in NETCDF_SUFFIXES:
        with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
            if blocks is not None:
                with archive.open("sparse.npy", "w", force_zip64=True) as member:
                    write_as_npy(member, path, layout, blocks, dtype)
            arrays = make_arrays()
            for name, x in (
                {name: x.values for name, x in arrays.items()} | layout.to_arrays()
            ).items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(x), allow_pickle=False)
        return arrays, []
    with new_dataset(path, layout) as dataset:
        if blocks is not None:
            units = {key: x for key, x in layout.labels.attributes.items() if key == "units"}
            about = layout.dimensions, dtype, {"long_name": "outliers"} | units
            fill(dataset.add_variable("sparse", *about), layout, blocks)
        arrays = make_arrays()
        count = len(arrays["components"].values)
        dataset.add_coordinate("mode", Labelled(("mode",), np.arange(count, dtype=np.int32), {}))
        for name, (dimensions, values, attributes) in arrays.items():
            dataset.add_variable(name, dimensions, values.dtype, attributes)[...] = values
        dataset.root.setncattr(LAYOUT_ATTRIBUTE, layout.to_json())
    return arrays, noted(
        path, dataset.notes + layout.lost_labels("coordinates", "names", *HEADER_FIELDS)
    )


def write_factors(
    path: Path, results: Iterable[dict], source: OnePass
) -> dict[str, tuple[int, ...]]:
    """Stacks the named arrays of each result, adds the layout, and returns the stacks' shapes."""
    with atomic_write(path) as file:
        archive = StackedArrays(file, source.expected, check_writable(path).parent)
        for result in results:
            archive.append(result)
        return archive.finish(source.layout(archive.count).to_arrays())


# Reading


class Modes(NamedTuple):
    """The arrays of a file of modes. Each sample is flat, in the order of the source's axes."""

    components: np.ndarray
    scores: np.ndarray
    mean: np.ndarray
    weights: np.ndarray | None
    """The file's weights over its scales."""
    robust_values: np.ndarray | None
    """The singular values, if the modes are a background from robust PCA."""

    def projection(self) -> "Projection":
        """What finds the scores of other samples."""
        from lsketch.decomposition.projection import Projection, RobustProjection
        from lsketch.decomposition.robust import default_weight

        arrays = self.components, self.mean, self.weights
        if self.robust_values is None:
            return Projection(*arrays)
        weight = default_weight((len(self.scores), int(np.isfinite(self.mean).sum())))
        return RobustProjection(*arrays, self.robust_values, weight)


class Result(NamedTuple):
    """An opened file of modes (from `pca`) or of factors (from `factor` or `svd`)."""

    layout: Layout
    rank: int
    dtype: np.dtype
    matrix_shape: tuple[int, int] | None
    """The shape of each factored matrix, or None for modes."""
    blocks: Callable[[int], Iterator[np.ndarray]]
    """`blocks(rank)` yields the approximation of that rank, in the blocks of `Layout`."""
    modes: Modes | None = None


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
                return _modes(file, layout, read, names)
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
    return _modes(file, layout, read, set(variables) - set(layout.labels.coordinates))


def _modes(file: InputFile, layout: Layout, read: Callable, names: set[str]) -> Result:
    components, scores, mean = (read(name) for name in ("components", "scores", "mean"))
    dtype = working_dtype(components.dtype, scores.dtype, mean.dtype, x64=True)
    components, scores, mean = (x.astype(dtype, copy=False) for x in (components, scores, mean))
    shape, rank = layout.piece_shape, len(components)
    if (components.shape[1:], mean.shape, scores.shape) != (shape, shape, (layout.count, rank)):
        raise file.error(f"its arrays no longer fit the {size_text(layout.shape)} of their source.")
    flat, real, weights = components.reshape(rank, mean.size), components.real.dtype, None
    if names & {"weights", "scales"}:
        factors, scales = (read(x) if x in names else np.ones(shape) for x in ("weights", "scales"))
        weights = (factors / scales).astype(real).ravel()
    values = read("singular_values").astype(real) if "sparse" in names else None
    modes = Modes(flat, scores, mean.ravel(), weights, values)
    step = max(_BLOCK_ENTRIES // mean.size, 1)

    def blocks(rank: int) -> Iterator[np.ndarray]:
        unweighted = flat[:rank] if weights is None else flat[:rank] / weights
        for start in range(0, len(scores), step):
            block = (scores[start : start + step, :rank] @ unweighted).reshape(-1, *shape)
            block += mean
            yield block

    return Result(layout, rank, components.dtype, None, blocks, modes)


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


# What the source has beyond a result


def recorded_options(layout: Layout, but: tuple[str, ...] = ()) -> dict[str, Any]:
    """The reading options that a layout records."""
    known = {field.name for field in option_fields()} - set(but)
    options = {name: x for name, x in layout.options.items() if name in known}
    is_table = layout.has_lines and not (layout.is_colour or "window" in options)
    if is_table and ("axis" in options or (layout.labels.dimensions and not layout.is_transposed)):
        options["axis"] = layout.axes[0]  # Earlier releases took a table's rows, whatever its axes.
    return options


def open_source(source: Source, result: Result, options: dict[str, Any]) -> Samples | OnePass:
    """Opens a result's source with the reading options that it records, unless `options` differ."""
    options = recorded_options(result.layout) | options
    if result.matrix_shape is None:
        return Samples(source, keeps_gaps=True, **{"flatten": False} | options)
    return OnePass(source, **options)


def remainder(source: Samples | OnePass, result: Result, rank: int) -> Iterator[np.ndarray]:
    """The blocks of the source minus the result at `rank`. The two may be cut in other places."""
    given = _source_blocks(source, result)
    if isinstance(source, Samples) and result.modes is not None and result.rank:
        given = _checked_against_scores(given, result.modes, source.note)
    pending: Any = ()
    for block in result.blocks(rank):
        while len(block):
            while not len(pending):
                if (pending := next(given, None)) is None:
                    raise _mismatch("it has fewer matrices")
            count = min(len(pending), len(block))
            yield (pending[:count] - block[:count]).astype(result.dtype, copy=False)
            pending, block = pending[count:], block[count:]
    if any(map(len, itertools.chain([pending], given))):
        raise _mismatch("it has more matrices")


def _checked_against_scores(
    blocks: Iterator[np.ndarray], modes: Modes, note: Callable[[str], None]
) -> Iterator[np.ndarray]:
    """Yields the blocks, and then warns if the saved scores are not theirs.

    They are not if the samples' own scores would leave clearly less.
    """
    projection, start, squares = modes.projection(), 0, np.zeros(3)
    for block in filter(len, blocks):
        anomalies = projection.anomalies(block.reshape(len(block), -1))
        saved = modes.scores[start : start + len(block)]
        own = projection.scores(projection.filled(anomalies, saved))
        start += len(block)
        squares += (
            *projection.squares(anomalies, saved),
            np.nansum(abs(own - saved).astype(float) ** 2),
        )
        yield block
    whole, left, moved = np.sqrt(squares)
    if moved > _MOVED_SCORES * left + _SCORES_ROUNDING * whole:
        note(
            "it is not the data that these modes came from, but that data's scores were subtracted "
            "from it. For new samples, use 'lsketch project --residual'."
        )


def _source_blocks(source: Samples | OnePass, result: Result) -> Iterator[np.ndarray]:
    """The source's data in the result's layout. Refuses a source of other shape or labels."""
    layout = result.layout
    if isinstance(source, Samples) and source.layout.shape != layout.shape:
        raise _mismatch(f"it is {size_text(source.layout.shape)}, not {size_text(layout.shape)}")
    sample_dimension = layout.dimensions[layout.axes[0]] if layout.axes else ""
    source_layout = source.layout if isinstance(source, Samples) else source.layout(source.expected)
    if difference := layout.labels.difference_from(source_layout.labels, sample_dimension):
        raise _mismatch(difference)
    if displacement := layout.labels.displacement_from(source_layout.labels):
        raise _mismatch(displacement.removesuffix(","))
    for part in source:
        dense = as_dense(part)
        if dense.dtype.kind == "c" and result.dtype.kind != "c":
            raise _mismatch("it is complex")
        if isinstance(source, Samples):
            yield layout.block_of_rows(dense)
        elif dense.shape == result.matrix_shape:
            yield layout.block_of_matrix(dense)
        else:
            raise _mismatch(f"it has matrices of {size_text(dense.shape)}")


def _mismatch(how: str) -> ValueError:
    return ValueError(f"The input does not fit the result: {how}. Name the one that it came from.")
