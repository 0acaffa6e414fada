"""Parquet, through pyarrow. Messages count its rows as lines, from 1."""

import contextlib
import dataclasses
import functools
import itertools
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from lsketch.core.extras import import_extra
from lsketch.core.text import listing
from lsketch.io.input_file import InputFile, Stored
from lsketch.io.tables.body import read_table
from lsketch.io.tables.rows import Row, Table, cell_of_number, sample_of
from lsketch.io.tables.table_layout import is_label

_BATCH_CELLS = 2**17  # the cells read at once
_LEAST_BATCH_ROWS = 16
_BUFFER_BYTES = 2**16
_WHOLE_TIME = re.compile(r"( 00:00:00)?(\.0+)?$")
_MISSING = "null"  # the cell for a null number; a row of empty cells would count as blank


def open_parquet(file: InputFile) -> list[Stored]:
    """The file's one table. Columns that pandas saved as its index are labels."""
    with _open(file) as parquet:
        schema, metadata = parquet.schema_arrow, parquet.metadata
        for group in map(metadata.row_group, range(metadata.num_row_groups)):
            columns = map(group.column, range(group.num_columns))
            largest = max((column.total_uncompressed_size for column in columns), default=0)
            file.check_bytes(largest, "a column of a row group")
    if not metadata.num_rows:  # a job in many parts may leave some empty
        file.note("set it aside, and any other part with no rows.")
        return []
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    labels = tuple(name for name in index if isinstance(name, str))
    table = Table(
        rows=functools.partial(_rows, file),
        names=tuple(schema.names),
        labels=labels,
        blocks=functools.partial(_blocks, file),
    )
    if name := _column_of_vectors(file, table, schema):
        return [_read_vectors(file, name)]
    return [read_table(file, table)]


def _column_of_vectors(file: InputFile, table: Table, schema: Any) -> str | None:
    """The name of the column of lists to read as the matrix, or None to read an ordinary table.

    Such a column is read if the user names it, or if no other column has data.
    """
    say = file.options.say
    lists = [field.name for field in schema if _holds_vectors(field.type)]
    if not lists:
        return None
    if file.options.columns is not None:
        by_number = {str(number): name for number, name in enumerate(schema.names, 1)}
        items = [item.strip() for item in file.options.columns.split(",")]
        chosen = [item if item in schema.names else by_number.get(item) for item in items]
        named = [name for name in lists if name in chosen]
        if named and len(chosen) > 1:
            raise file.error(f"a column of lists is read alone: pass {say('columns', named[0])}.")
        return named[0] if named else None
    sample = sample_of(table.rows())
    for column in range(len(table.names)):
        has_numbers = any(row.values([column]) for row in sample)
        if has_numbers and not is_label(table, table.names, sample, column):
            file.note(f"{say('columns', lists[0])} reads the lists in that column instead.")
            return None
    if len(lists) > 1:
        raise file.error(
            f"it has several columns of lists: {listing(lists)}. Choose one with "
            f"{say('columns', lists[0])}."
        )
    if others := [name for name in table.names if name != lists[0]]:
        file.note(f"read the lists in {lists[0]}, and set aside {listing(others)}.")
    return lists[0]


def _holds_vectors(kind: Any) -> bool:
    types = import_extra("pyarrow.types", "parquet")
    is_list = types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)
    return is_list and (types.is_integer(kind.value_type) or types.is_floating(kind.value_type))


def _read_vectors(file: InputFile, name: str) -> Stored:
    """Reads a column of lists as a table, with a row for each list."""
    columns = (batch.column(0).drop_null() for batch in _batches(file, [name]))
    width = next((len(column[0]) for column in columns if len(column)), 0)
    if not width:
        raise file.error(f"no matrix: the first list in {name} is empty.")
    vectors = functools.partial(_vectors, file, name, width)
    table = Table(
        rows=functools.partial(_rows_of_vectors, file, vectors),
        names=tuple(f"{name}[{place}]" for place in range(width)),
        blocks=functools.partial(_blocks_of_vectors, vectors),
    )
    every_column = dataclasses.replace(file.options, columns="1-", drop=None)
    return read_table(dataclasses.replace(file, options=every_column), table)


def _vectors(file: InputFile, name: str, width: int) -> Iterator[np.ndarray]:
    """Yields a column of lists as blocks of rows. A null in place of a list is a row of NaN."""
    first_line = 1
    for batch in _batches(file, [name]):
        lists = batch.column(0)
        lengths = import_extra("pyarrow.compute", "parquet").list_value_length(lists)
        lengths = lengths.fill_null(width).to_numpy()
        if (lengths != width).any():
            row = int((lengths != width).argmax())
            raise file.error(
                f"line {first_line + row} has a list of {lengths[row]} numbers in {name}, but the "
                f"first has {width}. Save lists of one length."
            )
        block = np.full((len(lists), width), np.nan)
        is_list = lists.is_valid().to_numpy(zero_copy_only=False)
        block[is_list] = lists.flatten().to_numpy(zero_copy_only=False).reshape(-1, width)
        yield block
        first_line += len(block)


def _rows_of_vectors(file: InputFile, vectors: Callable[[], Iterator]) -> Iterator[Row]:
    rows = (map(cell_of_number, row.tolist()) for block in vectors() for row in block)
    return _numbered(file, rows)


def _blocks_of_vectors(vectors: Callable[[], Iterator], columns: list[int]) -> Iterator[np.ndarray]:
    return (block[:, columns] for block in vectors())


@contextlib.contextmanager
def _open(file: InputFile) -> Iterator[Any]:
    parquet = import_extra("pyarrow.parquet", "parquet")
    with file.path.open("rb") as stream:  # given a name, pyarrow would take some for URLs
        yield parquet.ParquetFile(stream, buffer_size=_BUFFER_BYTES, pre_buffer=False)


def _batches(file: InputFile, names: list[str] | None = None) -> Iterator[Any]:
    with _open(file) as parquet:
        group = parquet.metadata.row_group(0)
        values = sum(group.column(column).num_values for column in range(group.num_columns))
        width = max(values // max(group.num_rows, 1), group.num_columns, 1)  # lists count in full
        height = max(_BATCH_CELLS // width, _LEAST_BATCH_ROWS)
        yield from parquet.iter_batches(height, columns=names, use_threads=False)


def _rows(file: InputFile) -> Iterator[Row]:
    batches = (zip(*map(_cells, batch.columns), strict=True) for batch in _batches(file))
    return _numbered(file, itertools.chain.from_iterable(batches))


def _numbered(file: InputFile, rows: Iterator[Any]) -> Iterator[Row]:
    for line, cells in itertools.islice(enumerate(rows, 1), file.options.skip_rows, None):
        yield Row(line, list(cells))


def _blocks(file: InputFile, columns: list[int]) -> Iterator[np.ndarray | None]:
    types = import_extra("pyarrow.types", "parquet")
    for batch in _batches(file):
        chosen = [batch.column(column) for column in columns]
        if all(types.is_integer(x.type) or types.is_floating(x.type) for x in chosen):
            arrays = [column.to_numpy(zero_copy_only=False) for column in chosen]
            yield np.stack(arrays, axis=1, dtype=np.float64)
        else:
            yield None


def _cells(column: Any) -> list[str]:
    types = import_extra("pyarrow.types", "parquet")
    if types.is_dictionary(column.type):
        column = column.dictionary_decode()
    kind = column.type
    if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
        return [_MISSING if x is None else cell_of_number(x) for x in column.to_pylist()]
    if types.is_string(kind) or types.is_large_string(kind) or types.is_string_view(kind):
        return [text or "" for text in column.to_pylist()]
    if types.is_timestamp(kind):  # Without its zone, a time needs no database of zones.
        column = column.cast(import_extra("pyarrow", "parquet").timestamp(kind.unit))
    if types.is_timestamp(kind) or types.is_date(kind) or types.is_boolean(kind):
        return [_WHOLE_TIME.sub("", text or "") for text in column.cast("string").to_pylist()]
    # Lists and the like are set aside, so one word serves for all their cells.
    return ["" if types.is_null(kind) else f"a {kind}"] * len(column)
