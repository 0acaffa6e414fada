"""Writing a file so that it is either complete or untouched."""

import contextlib
import errno
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO


def check_writable(path: str | os.PathLike, inputs: Iterable[Path] = ()) -> Path:
    """Returns the file that `path` means, if it can be written and is none of `inputs`."""
    target = Path(path).resolve()  # through a link, write the file that it points to
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: create the folder {target.parent} first.")
    if target.exists() and not target.is_file():
        raise FileExistsError(f"Cannot write {path}: it is a folder or a device. Name a file.")
    if target.exists() and any(map(target.samefile, inputs)):
        raise FileExistsError(f"Cannot write {path}: it is also an input. Name another file.")
    if not all(os.access(place, os.W_OK) for place in (target, target.parent) if place.exists()):
        raise PermissionError(f"Cannot write {path}: it or its folder is read-only.")
    return target


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike) -> Iterator[BinaryIO]:
    """Yields a new file that takes the place of `path` only if the block ends without an error."""
    target = check_writable(path)
    temporary = target.with_name(f".lsketch-{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) or error.filename:
            raise
        advice = f"{error.strerror}. Make room, or write to another disk"
        raise OSError(error.errno, advice, os.fspath(path)) from error
    finally:
        temporary.unlink(missing_ok=True)
