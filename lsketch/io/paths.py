"""Expands the files, folders and patterns that the user typed into a list of files."""

import errno
import glob
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TypeAlias

from lsketch.core.read_options import ReadOptions
from lsketch.core.text import listing
from lsketch.io.formats import precedence
from lsketch.io.formats.envi import header_of
from lsketch.io.input_file import InputFile, Shared, natural_order

Source: TypeAlias = str | os.PathLike | Sequence[str | os.PathLike]
"""A file, a folder or a glob pattern, or several of these."""


def find_files(source: Source, options: ReadOptions) -> list[InputFile]:
    """The files that `source` names, in natural order within each folder or pattern."""
    given = [source] if isinstance(source, str | os.PathLike) else source
    if not isinstance(given, Iterable) or not all(isinstance(x, str | os.PathLike) for x in given):
        raise TypeError(f"Expected a path or a list of paths, not {type(source).__name__}.")
    names = [os.fspath(name) for name in given]
    if not names or "" in names:
        raise ValueError("The input's name is empty: name a file, a folder or a pattern.")
    # A shell expands a pattern in alphabetical order, with frame10 before frame2.
    if _is_alphabetical(names):
        names = natural_order(names)
    shared = Shared()
    entries = [InputFile(Path(name).expanduser(), options, shared) for name in names]
    paths = [path for entry in entries for path in _expand(entry)]
    return [InputFile(path, options, shared) for path in _without_paired_headers(paths)]


def _is_alphabetical(names: list[str]) -> bool:
    """Whether `names` are sorted: by code point, or without case and punctuation as in locales."""
    by_letters = sorted(names, key=lambda name: re.sub(r"[\W_]", "", name.casefold()))
    return names == sorted(names) or names == by_letters


def _without_paired_headers(paths: list[Path]) -> list[Path]:
    """Leaves out each header whose data file is listed too, so that the pair is read once."""
    headers = set(map(header_of, paths))
    return [path for path in paths if path not in headers]


def _expand(entry: InputFile) -> list[Path]:
    """The data files that one path names: itself, a folder's files, or a pattern's matches."""
    if entry.path.is_file():
        return [entry.path]
    if entry.path.is_dir():
        found = [str(path) for path in entry.path.iterdir() if not path.name.startswith(".")]
    elif entry.path.exists():
        raise entry.error("it is a pipe or a device, and is read more than once: name a file.")
    else:
        found = glob.glob(str(entry.path), recursive=True)  # noqa: PTH207  (absolute too)
        if not found:
            raise FileNotFoundError(errno.ENOENT, "No such file, folder or match", str(entry.path))
    paths = [Path(name) for name in natural_order(found)]
    # A broken link is kept, so that a lost matrix is an error.
    precedences = {path: precedence(path) for path in paths if path.is_file() or not path.exists()}
    lowest = min((level for level in precedences.values() if level is not None), default=0)
    known = [path for path, level in precedences.items() if level == lowest]
    if not known:
        held = f"only {listing(path.name for path in paths)}" if paths else "nothing"
        raise entry.error(f"no matrix: it holds {held}. Name files in a format that is read.")
    if others := sorted(set(paths) - set(known)):
        entry.note(f"set aside {listing(path.name for path in others)}, not taken for data.")
    return known
