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
    facts = stored.variable, stored.names, chosen, labels
    return Layout(shape, axes, has_lines, options.transpose, is_colour, "", *facts)


def _labels(cuts: list[Cut], shape: tuple, axes: tuple, sources: list[int | None]) -> Labels:
    first = cuts[0].stored.labels()
    if not first.dimensions:
        return first
    dimensions = tuple(
        f"dim_{axis}" if source is None else first.dimensions[source]
        for axis, source in enumerate(sources)
    )
    counting, coordinates = dimensions[axes[0]], {}
    needs_others = any(counting in x.dimensions for x in first.coordinates.values())
    others = [cut.stored.labels().coordinates for cut in cuts[1:]] if needs_others else []
    for name, coordinate in first.coordinates.items():
        if not set(coordinate.dimensions) <= set(dimensions):
            continue
        if counting not in coordinate.dimensions:
            coordinates[name] = coordinate
        elif all(name in x and _units(x[name]) == _units(coordinate) for x in others):
            axis = coordinate.dimensions.index(counting)
            values = np.concatenate([coordinate.values, *(x[name].values for x in others)], axis)
            taken = cuts[0].file.options.stride * np.arange(shape[axes[0]])
            if not cuts[0].file.options.window or len(cuts) == 1:
                coordinates[name] = coordinate._replace(values=values.take(taken, axis))
        else:
            cuts[0].file.note(f"left out its coordinate {name}, whose units differ between files.")
    return dataclasses.replace(first, dimensions=dimensions, coordinates=coordinates)


def _units(coordinate: Labelled) -> tuple:
    return coordinate.attributes.get("units"), coordinate.attributes.get("calendar")


def _with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(x) if isinstance(x, list) else x for name, x in fields.items()}
