"""Where the matrices or rows of a run lie in their source, so that results can be put back.

The source is one array. Some of its axes count its *pieces*: frames, volumes or a table's rows. A
*block* is a run of pieces along a new first axis.
"""

import dataclasses
import json
import math
from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np

from lsketch.core.read_options import option_fields
from lsketch.io.cut import Cut
from lsketch.io.labels import Labelled, Labels

_VERSION = 1


@dataclasses.dataclass(frozen=True)
class Layout:
    """The part of the source that was read."""

    shape: tuple[int, ...]
    axes: tuple[int, ...]
    """Those that count the pieces, the slowest first."""
    has_lines: bool = False
    """Whether a matrix is a run of pieces, as a table's window is, and not one piece."""
    is_transposed: bool = False
    """Whether each matrix is the transpose of what the file holds."""
    is_colour: bool = False
    """Whether the last axis holds red, green and blue."""
    dtype: str = ""
    variable: str = ""
    names: tuple[str, ...] = ()
    """Those of a table's columns."""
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
        """Those items that belong to the axes of a piece."""
        return tuple(item for axis, item in enumerate(for_each_axis) if axis not in self.axes)

    def block_of_matrix(self, matrix: np.ndarray) -> np.ndarray:
        """The pieces in one of the matrices that `read_matrices` gives."""
        if self.has_lines:
            return np.moveaxis(matrix.T if self.is_transposed else matrix, self.axes[0], 0)
        return self.block_of_rows(matrix.reshape(1, -1))

    def block_of_rows(self, rows: np.ndarray) -> np.ndarray:
        """The pieces for some of the rows that `read_rows` gives."""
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
        """All pieces as the source's array."""
        counts = [self.shape[axis] for axis in self.axes]
        joined = np.concatenate(list(blocks)).reshape(*counts, *self.piece_shape)
        return np.moveaxis(joined, range(len(self.axes)), self.axes)

    def to_json(self) -> str:
        """All but the coordinates' values."""
        coordinates = self.labels.coordinates.items()
        about = {name: [x.dimensions, x.attributes] for name, x in coordinates}
        labels = vars(self.labels) | {"coordinates": about}
        return json.dumps(vars(self) | {"labels": labels, "version": _VERSION})

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The arrays that a .npz gains."""
        coordinates = enumerate(self.labels.coordinates.values())
        values = {f"coordinate_{number}": x.values for number, x in coordinates}
        return {"layout": np.array(self.to_json()), **values}

    @classmethod
    def from_json(cls, text: str, values_of: Callable[[int, str], np.ndarray]) -> Self:
        """`values_of` gives a coordinate's values, from its number and its name."""
        fields = json.loads(text)
        if fields.pop("version") != _VERSION:
            raise NotImplementedError("the layout of a newer lsketch")
        labels = fields.pop("labels")
        labels["coordinates"] = {
            name: Labelled(tuple(dimensions), values_of(number, name), attributes)
            for number, (name, (dimensions, attributes)) in enumerate(labels["coordinates"].items())
        }
        return cls(**_with_tuples(fields), labels=Labels(**_with_tuples(labels)))


def layout_of_matrices(cuts: list[Cut], count: int) -> Layout:
    """For the first `count` matrices that the options take, all of the first one's shape."""
    cut, options = cuts[0], cuts[0].file.options
    shape, is_whole = cut.stored.shape, cut.length and not options.window
    are_adjacent = options.stride == 1 and options.hop in (None, options.window)
    if cut.length is None:
        inner = math.prod(shape[axis] for axis in cut.axes[1:])
        if inner == 1 or (options.stride == 1 and count % inner == 0):
            return _in_place(cuts, cut.axes, count // inner)
    elif is_whole and count == 1 and cut.stored.is_colour:
        return _described(cuts, shape, (), range(2))
    elif len(shape) == 2 and (count == 1 or (options.window and are_adjacent)):
        return _in_place(cuts, cut.axes, count * cut.length, has_lines=True)
    # The pieces are stacked along a new axis.
    kept = [axis for axis in range(len(shape)) if cut.length or axis not in cut.axes]
    sources = [axis if cut.length is None or is_whole else None for axis in kept]
    if cut.stored.counts_last and len(kept) == 3:
        return _described(cuts, (*cut.piece_shape, count), (3,), [*sources, None])
    return _described(cuts, (count, *cut.piece_shape), (0,), [None, *sources])


def layout_of_table(cuts: list[Cut], count: int) -> Layout:
    """For `count` rows of one long matrix."""
    return _in_place(cuts, cuts[0].axes, count, has_lines=True)


def _in_place(
    cuts: list[Cut], axes: tuple[int, ...], length: int, has_lines: bool = False
) -> Layout:
    """The source's own axes, with another length for the slowest of those that count."""
    shape = list(cuts[0].stored.shape)
    shape[axes[0]] = length
    return _described(cuts, tuple(shape), axes, range(len(shape)), has_lines)


def _described(
    cuts: list[Cut],
    shape: tuple[int, ...],
    axes: tuple[int, ...],
    sources: Iterable[int | None],
    has_lines: bool = False,
) -> Layout:
    """`sources` gives, for each axis, the stored array's axis that it is, or None for a new one."""
    stored, options = cuts[0].stored, cuts[0].file.options
    # Windows of a picture are no pictures, but a table of all its scan lines is one.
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
    facts = stored.variable if has_one_name else "", stored.names, chosen, labels
    return Layout(shape, axes, has_lines, options.transpose, is_colour, "", *facts)


def _labels(cuts: list[Cut], shape: tuple, axes: tuple, sources: list[int | None]) -> Labels:
    """The first array's, with the coordinates that run on through the others."""
    first, *others = every = [cut.stored.labels() for cut in cuts]
    counting_axis = sources[axes[0]] if first.dimensions else None
    counting = "" if counting_axis is None else first.dimensions[counting_axis]
    for cut, labels in zip(cuts[1:], others, strict=True):
        if difference := first.difference_from(labels, counting):
            if cut.file.shared.takes_any_number:  # a PCA would mix the entries of both
                raise cut.file.error(f"{difference} from the first array's. Make them alike first.")
            cut.file.note(f"{difference} from the first array's, so the result records no labels.")
            return Labels()
        if first.lies_elsewhere_than(labels):
            cut.file.note("its affine differs from the first scan's, which the result records.")
    if not first.dimensions:
        return first
    dimensions = tuple(
        f"dim_{axis}" if source is None else first.dimensions[source]
        for axis, source in enumerate(sources)
    )
    coordinates = {}
    for name, coordinate in first.coordinates.items():
        if set(coordinate.dimensions) <= set(dimensions):
            parts = [labels.coordinates.get(name) for labels in every]
            if joined := _joined(parts, cuts, dimensions[axes[0]], shape[axes[0]]):
                coordinates[name] = joined
            else:
                cuts[0].file.note(f"left out its coordinate {name}, as it differs between files.")
    return dataclasses.replace(first, dimensions=dimensions, coordinates=coordinates)


def _joined(parts: list, cuts: list[Cut], counting: str, count: int) -> Labelled | None:
    """One coordinate for the `count` pieces that were read, from that of each array."""
    first, options = parts[0], cuts[0].file.options
    if first.dimensions and counting not in first.dimensions:
        return first
    if any(part is None or _units(part) != _units(first) for part in parts):
        return None
    taken, values = options.stride * np.arange(count), [part.values for part in parts]
    if first.dimensions:
        axis = first.dimensions.index(counting)
        has_holes = options.window and len(cuts) > 1  # each file's last rows may fill no window
        return (
            None
            if has_holes
            else first._replace(values=np.concatenate(values, axis).take(taken, axis))
        )
    if all(np.array_equal(x, first.values) for x in values):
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
