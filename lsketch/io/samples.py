"""Files as the samples of a PCA: a table's rows, or a row for each frame or volume of a stack."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from lsketch.core.read_options import ReadOptions
from lsketch.core.text import size_text
from lsketch.io.cut import into_blocks, into_snapshots, slowest_axis
from lsketch.io.input_file import InputFile, Stored
from lsketch.io.labels import Labels
from lsketch.io.layout import layout_of_matrices, layout_of_table
from lsketch.io.paths import Source, find_files
from lsketch.io.reading import Rows, chosen_places, stored_arrays


class Samples(Rows):
    """Like the result of `read_rows`, but rows may be complex, and have NaN for missing values.

    If the option `flatten` is None, the data decides. Each frame or volume of a stack becomes a
    row, and so does each of several matrices of one shape, unless they are tables. Other matrices
    and tables keep their rows, or give their columns if `axis` or a time coordinate says so.

    With `keeps_gaps`, a table may have empty cells. With `is_new_data` too, and a single frame may
    be the only sample.

    Attributes:
        shape: The number of samples, and the length of each.
        layout: Where the samples lie in the source.
    """

    def __init__(
        self, source: Source, *, keeps_gaps: bool = False, is_new_data: bool = False, **options: Any
    ) -> None:
        flatten = options.pop("flatten", None)
        if flatten is None and options.get("volumes"):
            flatten = True
        files = find_files(source, ReadOptions(**options, flatten=bool(flatten)))
        files[0].shared.is_for_pca = True
        files[0].shared.keeps_gaps = keeps_gaps or is_new_data
        arrays = list(stored_arrays(files))
        chosen = _inferred_options(files[0].options, arrays, flatten)
        files = [dataclasses.replace(file, options=chosen) for file in files]
        into_pieces = into_snapshots if chosen.flatten else into_blocks
        cuts = [into_pieces(dataclasses.replace(file, options=chosen), x) for file, x in arrays]
        super().__init__(files, cuts)
        if chosen.flatten:
            count = len(chosen_places(cuts, chosen))
            if count == 1 and cuts[0].length and not is_new_data:
                raise files[0].error("flattened, it is a single sample: name several files.")
            self.layout = layout_of_matrices(cuts, count, is_stack=True)
        else:
            rows = sum(cut.stored.shape[cut.axes[0]] for cut in cuts)
            self.layout = layout_of_table(cuts, len(range(0, rows, chosen.stride)[: chosen.limit]))
        self.shape = self.layout.count, math.prod(self.layout.piece_shape)

    def note(self, text: str) -> None:
        """Tells the user what was set aside or assumed."""
        self._files[0].note(text)

    def sample_names(self) -> tuple[str, Iterator[str]] | None:
        """A title and a name for each sample, if a table or the files' names give them."""
        options, stored = self._files[0].options, [cut.stored for cut in self._cuts]
        if options.flatten:
            is_each_a_file = len(self._files) == sum(len(cut.starts) for cut in self._cuts)
            if (
                not is_each_a_file
                or self.layout.dimensions[self.layout.axes[0]] in self.layout.labels.coordinates
            ):
                return None
            title, parts = "file", [iter([file.path.name for file in self._files])]
        elif options.transpose and all(x.names for x in stored):
            title, parts = "", [iter(x.names) for x in stored]
        elif not options.transpose and all(x.row_names for x in stored):
            parts = [x.row_names() for x in stored if x.row_names]
            title, *_ = [next(part) for part in parts]
        else:
            return None
        names = itertools.islice(itertools.chain(*parts), 0, None, options.stride)
        return title, itertools.islice(names, self.layout.count)

    def column_names(self) -> tuple[str, ...]:
        """A name for each entry of a sample, if a table gives them."""
        options, stored = self._files[0].options, self._cuts[0].stored
        if options.transpose and not options.flatten and stored.row_names:
            return tuple(stored.row_names())[1:]
        return self.names


def _inferred_options(
    options: ReadOptions, arrays: list[tuple[InputFile, Stored]], flatten: bool | None
) -> ReadOptions:
    """`options`, with `flatten`, `axis`, `volumes` and `transpose` inferred from the arrays."""
    file, first = arrays[0]
    has_stacks = any(len(stored.shape) > 2 for _, stored in arrays)
    are_alike = len(arrays) > 1 and len({stored.shape for _, stored in arrays}) == 1
    labels, axis = first.labels(), options.axis
    if flatten is None:
        flatten = has_stacks or (
            are_alike and not first.is_table and not _goes_on_in_time(labels, arrays[1][1])
        )
        if flatten and not has_stacks:
            file.note(
                f"made a row of each array of {size_text(first.shape)}; "
                f"{options.say('flatten', False)} puts them one under another."
            )
    if not flatten and has_stacks:
        raise file.error(f"a stack is no table: leave {options.say('flatten', False)} out.")
    if axis is None and has_stacks:
        axis = labels.time_axis()
    is_one_moment = "affine" in labels.header or labels.header.get("axes") == "CYX"
    is_series = are_alike and len(first.shape) == 3 and is_one_moment
    volumes = options.volumes or (is_series and options.axis is None)
    transpose = options.transpose
    if not flatten and first.is_colour:
        transpose = True  # Its samples are its scan lines, which the reader gives as columns.
    elif not flatten and axis is not None:
        transpose = transpose or slowest_axis(file, first) == 1
    elif not flatten and not transpose and labels.time_axis() == 1:
        transpose = True
        file.note(
            f"made a sample of each step along {labels.dimensions[1]}; {options.say('axis', 0)} "
            f"makes one of each {labels.dimensions[0]}."
        )
    return dataclasses.replace(
        options, axis=axis, flatten=flatten, volumes=volumes, transpose=transpose
    )


def _goes_on_in_time(labels: Labels, second: Stored) -> bool:
    """Whether two matrices are stretches of one series, and not two runs over the same times."""
    if (axis := labels.time_axis()) is None:
        return False
    own, other = (x.coordinates.get(labels.dimensions[axis]) for x in (labels, second.labels()))
    if own is None or other is None:
        return True
    return own.attributes.get("units") != other.attributes.get("units") or not np.array_equal(
        own.values, other.values
    )
