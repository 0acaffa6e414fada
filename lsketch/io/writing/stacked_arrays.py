"""A .npz of several arrays that grow together, along their first axis.

An archive stores one whole array after another. So room for the expected number of items is
reserved for each array, and every item is written once, straight to its final position.
"""

import dataclasses
import io
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import ArrayLike

# Items are written in groups, since each system call gives up the GIL to another thread.
_BYTES_PER_WRITE = 2**21
_ITEMS_PER_WRITE = 64


@dataclasses.dataclass
class _Member:
    """One array of the archive. Its items, each of `shape`, begin at the byte `start`."""

    info: zipfile.ZipInfo
    shape: tuple[int, ...]
    dtype: np.dtype
    start: int
    item_bytes: int


class StackedArrays:
    """A writer of such an archive to a new, seekable `file`.

    If the `expected` number of items proves wrong, the archive is laid out again, through a
    temporary copy in `folder`. `count` is the number of items so far.
    """

    def __init__(self, file: BinaryIO, expected: int, folder: Path) -> None:
        self._file = file
        self._folder = folder
        self._capacity = max(expected, 1)
        self._members: dict[str, _Member] = {}
        self.count = 0
        self._waiting: list[Mapping[str, ArrayLike]] = []

    def append(self, items: Mapping[str, ArrayLike]) -> None:
        """Adds one item to each array. The first call sets their names, shapes and dtypes.

        The items may be written later, so they must not change.
        """
        if not self._members:
            self._lay_out({name: np.asarray(item) for name, item in items.items()})
        if self.count == self._capacity:
            self._resize(2 * self._capacity)
        self._waiting.append(items)
        self.count += 1
        item_bytes = sum(member.item_bytes for member in self._members.values())
        if len(self._waiting) >= min(_BYTES_PER_WRITE // item_bytes, _ITEMS_PER_WRITE):
            self._write_waiting()

    def _write_waiting(self) -> None:
        waiting, self._waiting = self._waiting, []
        for name, member in self._members.items() if waiting else ():
            data = np.array([items[name] for items in waiting], member.dtype, order="C").data
            self._file.seek(member.start + (self.count - len(waiting)) * member.item_bytes)
            self._file.write(data)
            member.info.CRC = zlib.crc32(data, member.info.CRC)

    def finish(self, others: Mapping[str, np.ndarray] | None = None) -> dict[str, tuple[int, ...]]:
        """Adds other arrays whole, completes the archive, and returns the shapes of the stacks."""
        if self.count != self._capacity:
            self._resize(self.count)
        self._write_waiting()
        for member in self._members.values():
            self._file.seek(member.info.header_offset)
            self._file.write(member.info.FileHeader(zip64=True))
        self._file.seek(0, io.SEEK_END)
        with zipfile.ZipFile(self._file, "w") as archive:  # on closing, it lists the stacks too
            archive.filelist.extend(member.info for member in self._members.values())
            for name, array in (others or {}).items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member_file:
                    np.lib.format.write_array(member_file, array, allow_pickle=False)
        return {name: (self.count, *member.shape) for name, member in self._members.items()}

    def _lay_out(self, examples: Mapping[str, np.ndarray]) -> None:
        """Writes each array's headers, and reserves room for `_capacity` items like its example."""
        offset = 0
        for name, example in examples.items():
            header = npy_header((self._capacity, *example.shape), example.dtype)
            data_bytes = self._capacity * example.nbytes
            info = zipfile.ZipInfo(f"{name}.npy")
            info.header_offset = offset
            info.CRC = zlib.crc32(header)
            info.file_size = info.compress_size = len(header) + data_bytes
            self._file.seek(offset)
            self._file.write(info.FileHeader(zip64=True) + header)
            start = self._file.tell()
            self._members[name] = _Member(info, example.shape, example.dtype, start, example.nbytes)
            offset = start + data_bytes

    def _resize(self, capacity: int) -> None:
        """Lays the archive out for `capacity` items, and appends those so far again from a copy."""
        self._write_waiting()
        members = self._members
        count = self.count
        with tempfile.TemporaryFile(dir=self._folder) as old:
            self._file.seek(0)
            shutil.copyfileobj(self._file, old)
            self._file.truncate(0)
            self._members = {}
            self.count = 0
            self._capacity = capacity
            for index in range(count):
                self.append({name: _read(old, member, index) for name, member in members.items()})


def npy_header(shape: tuple[int, ...], dtype: np.dtype, is_fortran: bool = False) -> bytes:
    """The bytes before the numbers of a .npy file."""
    header = io.BytesIO()
    fields = {"descr": dtype.str, "fortran_order": is_fortran, "shape": shape}
    np.lib.format.write_array_header_1_0(header, fields)
    return header.getvalue()


def _read(file: BinaryIO, member: _Member, index: int) -> np.ndarray:
    file.seek(member.start + index * member.item_bytes)
    return np.frombuffer(file.read(member.item_bytes), member.dtype).reshape(member.shape)
