"""Parquet, through pyarrow. Messages count its rows as lines, from 1."""

import contextlib
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from lsketch.core.extras import import_extra
from lsketch.io.input_file import InputFile, Stored
from lsketch.io.tables.body import read_table
from lsketch.io.tables.cells import cell_of_number
from lsketch.io.tables.rows import Row, Table

_BATCH_CELLS = 2**17
_LEAST_BATCH_ROWS = 16
_BUFFER_BYTES = 2**16
_MISSING = "null"  # unlike an empty cell, a whole row of these is not skipped


def open_parquet(file: InputFile) -> list[Stored]:
    """The file's one table. What pandas saved as its index is a label."""
    with _open(file) as parquet:
        schema, metadata = parquet.schema_arrow, parquet.metadata
        for group in map(metadata.row_group, range(metadata.num_row_groups)):
            columns = map(group.column, range(group.num_columns))
            largest = max((column.total_uncompressed_size for column in columns), default=0)
            file.check_bytes(largest, "a column of a row group")
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    labels = tuple(name for name in index if isinstance(name, str))
    table = Table(
        rows=functools.partial(_rows, file),
        names=tuple(schema.names),
        labels=labels,
        blocks=functools.partial(_blocks, file),
    )
    return [read_table(file, table)]


@contextlib.contextmanager
def _open(file: InputFile) -> Iterator[Any]:
    parquet = import_extra("pyarrow.parquet", "parquet")
    with file.path.open("rb") as stream:  # given a name, pyarrow would take some for URLs
        yield parquet.ParquetFile(stream, buffer_size=_BUFFER_BYTES, pre_buffer=False)


def _batches(file: InputFile) -> Iterator[Any]:
    with _open(file) as parquet:
        width = max(parquet.metadata.num_columns, 1)
        height = max(_BATCH_CELLS // width, _LEAST_BATCH_ROWS)
        yield from parquet.iter_batches(height, use_threads=False)


def _rows(file: InputFile) -> Iterator[Row]:
    rows = (cells for batch in _batches(file) for cells in _rows_of_batch(batch))
    numbered = enumerate(rows, 1)
    for line, cells in itertools.islice(numbered, file.options.skip_rows, None):
        yield Row(line, list(cells))


def _rows_of_batch(batch: Any) -> Iterator[tuple[str, ...]]:
    columns = [_cells(column) for column in batch.columns]
    return zip(*columns, strict=True)


def _blocks(file: InputFile, columns: list[int]) -> Iterator[tuple[np.ndarray | None, Row]]:
    types = import_extra("pyarrow.types", "parquet")
    line = 0
    for batch in _batches(file):
        line += len(batch)
        last = Row(line, [cell for column in batch.columns for cell in _cells(column[-1:])])
        chosen = [batch.column(column) for column in columns]
        if all(types.is_integer(x.type) or types.is_floating(x.type) for x in chosen):
            arrays = [column.to_numpy(zero_copy_only=False) for column in chosen]
            yield np.stack(arrays, axis=1, dtype=np.float64), last
        else:
            yield None, last


def _cells(column: Any) -> list[str]:
    types = import_extra("pyarrow.types", "parquet")
    if types.is_dictionary(column.type):
        column = column.dictionary_decode()
    kind = column.type
    if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
        return [_MISSING if x is None else cell_of_number(x) for x in column.to_pylist()]
    if types.is_string(kind) or types.is_large_string(kind) or types.is_string_view(kind):
        return [text or "" for text in column.to_pylist()]
    # Dates, truth values and lists are set aside, so one word serves for all their cells.
    return ["" if types.is_null(kind) else f"a {kind}"] * len(column)
