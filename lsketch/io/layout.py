"""Where the matrices or rows that were read lay in their source, so that results can be put back.

The source is taken as one array, even if it spans several files. Its *counting axes* select a
*piece*: a frame, a volume or a table's row. A *block* is a run of pieces, stacked along a new first
axis. The files of `lsketch factor`, `svd` and `pca` record a `Layout`, for `lsketch rebuild`.
"""

import dataclasses
import json
import math
from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np

from lsketch.core.read_options import option_fields
from lsketch.io.cut import Cut
from lsketch.io.labels import BOUNDS, HEADER_FIELDS, Labelled, Labels, names_in

_VERSION = 1  # of the JSON form, whose keys are the fields of `Layout`


@dataclasses.dataclass(frozen=True)
class Layout:
    """The shape, the axes and the metadata of the part of the source that was read."""

    shape: tuple[int, ...]
    axes: tuple[int, ...]
    """The counting axes, the slowest-changing first."""
    has_lines: bool = False
    """Whether a piece is one row (or column) of a table, so that a matrix is a run of pieces."""
    is_transposed: bool = False
    """Whether each matrix is the transpose of what the file holds."""
    is_colour: bool = False
    """Whether the last axis holds red, green and blue."""
    dtype: str = ""
    """The name of the dtype that the reader gave."""
    variable: str = ""
    """The array's name in its file, if all arrays have the same."""
    names: tuple[str, ...] = ()
    """The names of a table's columns."""
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The reader's options, where they were not the defaults."""
    labels: Labels = dataclasses.field(default_factory=Labels)

    @property
    def count(self) -> int:
        """The number of pieces."""
        return math.prod(self.shape[axis] for axis in self.axes)

    @property
    def piece_shape(self) -> tuple[int, ...]:
        """The shape of each piece."""
        return self.of_piece(self.shape)

    @property
    def dimensions(self) -> tuple[str, ...]:
        """A name for each axis."""
        return self.labels.dimensions or tuple(f"dim_{axis}" for axis in range(len(self.shape)))

    def of_piece(self, for_each_axis: tuple) -> tuple:
        """The items of a tuple with one for each axis, without those of the counting axes."""
        return tuple(item for axis, item in enumerate(for_each_axis) if axis not in self.axes)

    def labels_of_piece(self) -> Labels:
        """The labels without the counting axes."""
        dimensions, every = self.of_piece(self.labels.dimensions), self.labels.coordinates.items()
        counting = set(self.labels.dimensions) - set(dimensions)
        coordinates = {name: x for name, x in every if not counting & set(x.dimensions)}
        return dataclasses.replace(self.labels, dimensions=dimensions, coordinates=coordinates)

    def lost_labels(self, *kept: str) -> list[str]:
        """A writer's note on the metadata that it drops, or none.

        It `kept` some of "coordinates" (with the attributes), "names" and `HEADER_FIELDS`.
        """
        labels = self.labels
        held = {key: text for key, text in HEADER_FIELDS.items() if labels.header.get(key)}
        if labels.coordinates or labels.attributes:
            held["coordinates"] = "coordinates" if labels.coordinates else "attributes"
        if self.names:
            held["names"] = "columns' names"
        lost = [text for key, text in held.items() if key not in kept]
        lost = list(dict.fromkeys([*lost, *labels.header.get("left_out", ())]))
        return [f"it lacks the source's {', '.join(lost)}."] if lost else []

    def block_of_matrix(self, matrix: np.ndarray) -> np.ndarray:
        """One of the matrices that `read_matrices` gives, as a block of pieces."""
        if self.has_lines:
            return np.moveaxis(matrix.T if self.is_transposed else matrix, self.axes[0], 0)
        return self.block_of_rows(matrix.reshape(1, -1))

    def block_of_rows(self, rows: np.ndarray) -> np.ndarray:
        """Some of the rows that `read_rows` gives, as a block with a piece for each row."""
        shape = self.piece_shape
        if self.has_lines:
            return rows.reshape(len(rows), *shape)
        flat, is_transposed = shape, self.is_transposed
        if self.is_colour:  # the matrix has a column for each scan line, unless it is transposed
            flat, is_transposed = (shape[0], 3 * shape[1]), not is_transposed
        if is_transposed:
            rows = rows.reshape(len(rows), *flat[::-1]).transpose(0, *range(len(flat), 0, -1))
        return rows.reshape(len(rows), *shape)

    def whole(self, blocks: Iterable[np.ndarray]) -> np.ndarray:
        """The source's array, assembled from the blocks of all its pieces."""
        counts = [self.shape[axis] for axis in self.axes]
        joined = np.concatenate(list(blocks)).reshape(*counts, *self.piece_shape)
        return np.moveaxis(joined, range(len(self.axes)), self.axes)

    def to_json(self) -> str:
        """The layout as JSON, without the values of the coordinates."""
        coordinates = self.labels.coordinates.items()
        about = {name: [x.dimensions, x.attributes] for name, x in coordinates}
        labels = vars(self.labels) | {"coordinates": about}
        return json.dumps(vars(self) | {"labels": labels, "version": _VERSION})

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The layout as members of a .npz: its JSON, and the values of each coordinate."""
        coordinates = enumerate(self.labels.coordinates.values())
        values = {f"coordinate_{number}": x.values for number, x in coordinates}
        return {"layout": np.array(self.to_json()), **values}

    @classmethod
    def from_json(cls, text: str, values_of: Callable[[int, str], np.ndarray]) -> Self:
        """The inverse of `to_json`. `values_of(number, name)` gives a coordinate's values."""
        fields = json.loads(text)
        if fields.pop("version") != _VERSION:
            raise NotImplementedError("the layout of a newer lsketch")
        labels = fields.pop("labels")
        labels["coordinates"] = {
            name: Labelled(tuple(dimensions), values_of(number, name), attributes)
            for number, (name, (dimensions, attributes)) in enumerate(labels["coordinates"].items())
        }
        return cls(**_with_tuples(fields), labels=Labels(**_with_tuples(labels)))


def layout_of_matrices(cuts: list[Cut], count: int, is_stack: bool = False) -> Layout:
    """The layout of the first `count` matrices that the options select, all of one shape.

    The source's own axes are kept if the matrices fill a regular part of it. Otherwise the matrices
    are stacked along a new axis. With `is_stack`, so is a single one.
    """
    cut, options = cuts[0], cuts[0].file.options
    shape, is_whole = cut.stored.shape, cut.length and not options.window
    are_adjacent = options.stride == 1 and options.hop in (None, options.window)
    is_alone = count == 1 and not is_stack
    if cut.length is None:
        inner = math.prod(shape[axis] for axis in cut.axes[1:])
        if inner == 1 or (options.stride == 1 and count % inner == 0):
            return _with_source_axes(cuts, cut.axes, count // inner)
    elif is_whole and is_alone and cut.stored.is_colour:
        return _new_layout(cuts, shape, (), range(2))
    elif len(shape) == 2 and (is_alone or (options.window and are_adjacent)):
        return _with_source_axes(cuts, cut.axes, count * cut.length, has_lines=True)
    kept = [axis for axis in range(len(shape)) if cut.length or axis not in cut.axes]
    sources = [axis if cut.length is None or is_whole else None for axis in kept]
    if cut.stored.counts_last and len(kept) == 3:
        return _new_layout(cuts, (*cut.piece_shape, count), (3,), [*sources, None])
    return _new_layout(cuts, (count, *cut.piece_shape), (0,), [None, *sources])


def layout_of_table(cuts: list[Cut], count: int) -> Layout:
    """The layout of `count` rows of one long matrix."""
    return _with_source_axes(cuts, cuts[0].axes, count, has_lines=True)


def _with_source_axes(
    cuts: list[Cut], axes: tuple[int, ...], length: int, has_lines: bool = False
) -> Layout:
    """A layout with the source's own axes, of which the slowest counting axis has this `length`."""
    shape = list(cuts[0].stored.shape)
    shape[axes[0]] = length
    return _new_layout(cuts, tuple(shape), axes, range(len(shape)), has_lines)


def _new_layout(
    cuts: list[Cut],
    shape: tuple[int, ...],
    axes: tuple[int, ...],
    sources: Iterable[int | None],
    has_lines: bool = False,
) -> Layout:
    """A layout of this `shape` and these counting `axes`, with the metadata of the cuts.

    `sources[i]` is the axis of the stored array that axis i comes from, or None for a new axis.
    """
    stored, options = cuts[0].stored, cuts[0].file.options
    # A window of a colour picture is no picture, but a table whose rows are its scan lines is.
    is_colour = stored.is_colour and not options.window and (not has_lines or axes == (1,))
    if is_colour:
        shape, axes = (*shape[:-2], shape[-1], shape[-2] // 3, 3), (0,) if axes else ()
    chosen = {
        field.name: getattr(options, field.name)
        for field in option_fields()
        if getattr(options, field.name) != field.default and field.name != "max_bytes"
    }
    labels = _labels(cuts, shape, axes, list(sources))
    has_one_name = all(cut.stored.variable == stored.variable for cut in cuts)
    if labels.dimensions and not has_one_name:
        cuts[0].file.note(f"joined several variables along {labels.dimensions[axes[0]]}.")
    return Layout(
        shape,
        axes,
        has_lines,
        is_transposed=options.transpose,
        is_colour=is_colour,
        variable=stored.variable if has_one_name else "",
        names=stored.names,
        options=chosen,
        labels=labels,
    )


def _labels(cuts: list[Cut], shape: tuple, axes: tuple, sources: list[int | None]) -> Labels:
    """The first array's labels, with the counting axis's coordinates joined across all arrays."""
    first, *others = every = [cut.stored.labels() for cut in cuts]
    counting_axis = sources[axes[0]] if first.dimensions else None
    counting = "" if counting_axis is None else first.dimensions[counting_axis]
    for cut, labels in zip(cuts[1:], others, strict=True):
        if difference := first.difference_from(labels, counting):
            if cut.file.shared.is_for_pca:  # a PCA would mix entries that mean different things
                raise cut.file.error(f"{difference} from the first array's. Make them alike first.")
            cut.file.note(f"{difference} from the first array's, so the result records no labels.")
            return Labels()
        if not cut.stored.header and (displacement := first.displacement_from(labels)):
            cut.file.note(f"{displacement} from the first file's, which a result records.")
    if not first.dimensions:
        return dataclasses.replace(first, header=first.header | _joined_times(cuts, every))
    time, file = first.time_axis(), cuts[0].file
    is_unasked = file.options.axis is None and not file.shared.is_for_pca
    if is_unasked and len(first.dimensions) > 2 and time not in (None, *cuts[0].axes):
        file.note(
            f"its time runs within each matrix; {file.options.say('axis', time)} gives a matrix "
            "for each time."
        )
    dimensions = tuple(
        f"dim_{axis}" if source is None else first.dimensions[source]
        for axis, source in enumerate(sources)
    )
    coordinates, lost = {}, set(first.dimensions) - set(dimensions)
    for name, coordinate in first.coordinates.items():
        parts = [labels.coordinates.get(name) for labels in every]
        if name in names_in(first.attributes, "grid_mapping") and not coordinate.dimensions:
            coordinates[name] = coordinate  # Only its attributes mean anything.
        elif lost & set(coordinate.dimensions):
            file.note(f"left out its coordinate {name}, as the matrices read do not fill its axis.")
        elif joined := _joined_coordinate(parts, cuts, dimensions[axes[0]], shape[axes[0]]):
            coordinates[name] = joined
        else:
            file.note(f"left out its coordinate {name}, as it differs between files.")
    # Bounds are in the units of their coordinate, so they go if it does.
    kept = dataclasses.replace(first, dimensions=dimensions, coordinates=coordinates)
    for name in set(first.referred_to(*BOUNDS)) - set(kept.referred_to(*BOUNDS)):
        coordinates.pop(name, None)
    return kept


def _joined_times(cuts: list[Cut], every: list[Labels]) -> dict[str, list[float]]:
    """The header field `frame_times` of videos played in turn, unless the times are even."""
    headers = [labels.header for labels in every]
    rates = {header.get("frame_rate") for header in headers}
    if None in rates or (len(rates) == 1 and not any("frame_times" in x for x in headers)):
        return {}
    times, start = [], 0.0
    for cut, header in zip(cuts, headers, strict=True):
        step = 1 / header["frame_rate"]
        own = header.get("frame_times") or [step * frame for frame in range(len(cut.starts))]
        times += [start + time for time in own]
        start = times[-1] + step
    return {"frame_times": times}


def _joined_coordinate(parts: list, cuts: list[Cut], counting: str, count: int) -> Labelled | None:
    """One coordinate for the `count` pieces that were read, or None if its `parts` do not join.

    `parts` holds the coordinate of each array, or None where an array lacks it.
    """
    first, options = parts[0], cuts[0].file.options
    if first.dimensions and counting not in first.dimensions:
        return first
    if any(part is None or _units(part) != _units(first) for part in parts):
        return None
    taken, values = options.stride * np.arange(count), [part.values for part in parts]
    if first.dimensions:
        axis = first.dimensions.index(counting)
        has_holes = options.window and len(cuts) > 1  # each file's last rows may fill no window
        if has_holes or len({x.shape[:axis] + x.shape[axis + 1 :] for x in values}) > 1:
            return None
        return first._replace(values=np.concatenate(values, axis).take(taken, axis))
    if all(np.array_equal(x, first.values, equal_nan=x.dtype.kind == "f") for x in values):
        return first
    # A scalar that changes, such as each file's date, labels the pieces if each file has one.
    is_each_one_piece = all(len(cut.starts) == 1 for cut in cuts) and taken[-1] < len(cuts)
    return (
        Labelled((counting,), np.stack(values)[taken], first.attributes)
        if is_each_one_piece
        else None
    )


def _units(coordinate: Labelled) -> tuple:
    return coordinate.attributes.get("units"), coordinate.attributes.get("calendar")


def _with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(x) if isinstance(x, list) else x for name, x in fields.items()}
