"""Files as the samples of a PCA: a table's rows, or a row for each frame or volume of a stack."""

import dataclasses
import math
from typing import Any

import numpy as np

from lsketch.core.read_options import ReadOptions
from lsketch.core.text import size_text
from lsketch.io.cut import into_blocks, into_snapshots
from lsketch.io.input_file import InputFile, Stored
from lsketch.io.layout import Layout, layout_of_matrices, layout_of_table
from lsketch.io.paths import Source, find_files
from lsketch.io.reading import Rows, chosen_places, stored_arrays

_LATITUDE_NAMES = ("lat", "latitude", "nav_lat")
_LATITUDE_UNITS = ("degrees_north", "degree_north", "degrees_n", "degree_n", "degreesn", "degreen")


class Samples(Rows):
    """Like the result of `read_rows`, but rows may be complex, and have NaN for missing values.

    If the option `flatten` is None, the data decides. Each frame or volume of a stack becomes a
    row, and so does each of several matrices of one shape, unless they are tables. Other matrices
    and tables keep their rows.

    Attributes:
        shape: The number of samples, and the length of each.
        layout: Where the samples lie in the source.
    """

    def __init__(self, source: Source, **options: Any) -> None:
        flatten = options.pop("flatten", None)
        if flatten is None and options.get("volumes"):
            flatten = True
        files = find_files(source, ReadOptions(**options, flatten=bool(flatten)))
        files[0].shared.is_for_pca = True
        arrays = list(stored_arrays(files))
        chosen = _inferred_options(files[0].options, arrays, flatten)
        files = [dataclasses.replace(file, options=chosen) for file in files]
        into_pieces = into_snapshots if chosen.flatten else into_blocks
        cuts = [into_pieces(dataclasses.replace(file, options=chosen), x) for file, x in arrays]
        super().__init__(files, cuts)
        if chosen.flatten:
            count = len(chosen_places(cuts, chosen))
            if count == 1 and cuts[0].length:
                raise files[0].error("flattened, it is a single sample: name several files.")
            self.layout = layout_of_matrices(cuts, count)
        else:
            rows = sum(cut.stored.shape[cut.axes[0]] for cut in cuts)
            self.layout = layout_of_table(cuts, len(range(0, rows, chosen.stride)[: chosen.limit]))
        self.shape = self.layout.count, math.prod(self.layout.piece_shape)

    def note(self, text: str) -> None:
        """Tells the user what was set aside or assumed."""
        self._files[0].note(text)


def _inferred_options(
    options: ReadOptions, arrays: list[tuple[InputFile, Stored]], flatten: bool | None
) -> ReadOptions:
    """`options`, with `flatten`, `axis`, `volumes` and `transpose` inferred from the arrays."""
    file, first = arrays[0]
    has_stacks = any(len(stored.shape) > 2 for _, stored in arrays)
    are_alike = len(arrays) > 1 and len({stored.shape for _, stored in arrays}) == 1
    if flatten is None:
        flatten = has_stacks or (are_alike and not first.is_table)
        if flatten and not has_stacks:
            file.note(
                f"made a row of each array of {size_text(first.shape)}; "
                f"{options.say('flatten', False)} puts them one under another."
            )
    if not flatten and has_stacks:
        raise file.error(f"a stack is no table: leave {options.say('flatten', False)} out.")
    labels, axis = first.labels(), options.axis
    if axis is None and has_stacks:
        axis = labels.time_axis()
    is_series_of_scans = are_alike and len(first.shape) == 3 and "affine" in labels.header
    volumes = options.volumes or (is_series_of_scans and options.axis is None)
    # A colour picture's samples are its scan lines, which the reader gives as columns.
    transpose = True if first.is_colour and not flatten else options.transpose
    return dataclasses.replace(
        options, axis=axis, flatten=flatten, volumes=volumes, transpose=transpose
    )


def find_latitudes(layout: Layout) -> tuple[str, np.ndarray] | None:
    """The name of the samples' latitude coordinate, and its degrees, with a sample's axes."""
    dimensions = layout.of_piece(layout.dimensions)
    for name, (spanned, values, attributes) in layout.labels.coordinates.items():
        units = str(attributes.get("units")).lower()
        is_latitude = (
            name.lower() in _LATITUDE_NAMES
            or attributes.get("standard_name") == "latitude"
            or units in _LATITUDE_UNITS
        )
        if is_latitude and spanned and set(spanned) <= set(dimensions):
            degrees = np.degrees(values) if "rad" in units else values
            degrees = degrees.reshape(degrees.shape + (1,) * (len(dimensions) - len(spanned)))
            places = [dimensions.index(x) for x in spanned]
            return name, np.moveaxis(degrees, range(len(spanned)), places)
    return None
