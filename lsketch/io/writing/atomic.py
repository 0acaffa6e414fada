"""Writing a file so that it is either complete or untouched."""

import contextlib
import errno
import os
import shutil
import socket
import sys
import uuid
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

if sys.platform != "win32":
    import fcntl

_OPEN_FILES = Path("/proc/self/fd")
_MARKED = ".part"  # the ending of a temporary file that has a marker
_PROBE_BYTES = 2**16


def check_writable(path: str | os.PathLike, inputs: Iterable[Path] = ()) -> Path:
    """Returns the resolved `path`, if that file can be written and is none of `inputs`."""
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
    """Yields a new file that takes the place of `path` only if the block ends without an error.

    Where the system allows it, the file has no name until then, so even SIGKILL leaves nothing.
    Elsewhere a killed process leaves a temporary file, which this machine's next write to the
    folder deletes.
    """
    target = check_writable(path)
    with _temporary_name(path, target) as temporary:
        unnamed = _open_unnamed(target.parent)
        if unnamed is None:
            _delete_abandoned(target.parent)
        with unnamed or temporary.open("x+b") as file:
            _try_to_lock(file)
            with _checking_for_room(file.fileno()):
                yield file
                file.flush()
            os.fsync(file.fileno())
            if unnamed:
                _give_name(unnamed, temporary)
            _replace(target, temporary, file)


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike) -> Iterator[Path]:
    """Like `atomic_write`, but yields a temporary path, for a library that opens the file itself.

    That library may lock the file or not, as HDF5 does by an environment variable. So a locked
    marker beside it tells other runs that it is not abandoned.
    """
    target = check_writable(path)
    _delete_abandoned(target.parent)
    with _temporary_name(path, target) as marker, marker.open("x+b", buffering=0) as lock:
        _try_to_lock(lock)
        lock.write(b"\n")
        temporary = marker.with_suffix(_MARKED)
        try:
            with _checking_for_room(lock.fileno()):
                yield temporary
            with temporary.open("r+b") as file:
                os.fsync(file.fileno())
                _replace(target, temporary, file)
        finally:
            temporary.unlink(missing_ok=True)


@contextlib.contextmanager
def _checking_for_room(descriptor: int) -> Iterator[None]:
    """After a library's failure, raises the system's own error if this file cannot grow.

    NumPy, HDF5 and FFmpeg each report a full disk in their own words, or in none.
    """
    try:
        yield
    except Exception as error:
        if isinstance(error, OSError | RuntimeError | SystemError) or hasattr(error, "errno"):
            os.lseek(descriptor, 0, os.SEEK_END)
            for _ in range(2):  # The first write may only come up short.
                os.write(descriptor, bytes(_PROBE_BYTES))
        raise


def _replace(target: Path, temporary: Path, file: BinaryIO) -> None:
    if target.exists():
        shutil.copymode(target, temporary)
    # Windows cannot rename an open file. Elsewhere the file stays open, to keep its lock.
    if sys.platform == "win32":
        file.close()
    temporary.replace(target)


def _prefix() -> str:
    """The start of this machine's temporary names.

    Locks may not reach other machines that share a folder, so each machine deletes only its own
    files.
    """
    return f".lsketch-{zlib.crc32(os.fsencode(socket.gethostname())):08x}-"


@contextlib.contextmanager
def _temporary_name(path: str | os.PathLike, target: Path) -> Iterator[Path]:
    """Yields a new path beside `target`, and deletes any file left there at the end.

    An error from a full disk is raised again with `path` and with advice.
    """
    temporary = target.with_name(f"{_prefix()}{uuid.uuid4().hex}.tmp")
    try:
        yield temporary
    except OSError as error:
        is_elsewhere = error.filename and _prefix() not in str(error.filename)
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) or is_elsewhere:
            raise
        advice = f"{error.strerror}. Make room, or write to another disk"
        raise OSError(error.errno, advice, os.fspath(path)) from error
    finally:
        temporary.unlink(missing_ok=True)


def _open_unnamed(folder: Path) -> BinaryIO | None:
    """A new file without a name, or None. Linux has these, on most local file systems."""
    if hasattr(os, "O_TMPFILE") and _OPEN_FILES.is_dir():
        with contextlib.suppress(OSError):
            return os.fdopen(os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666), "r+b")
    return None


def _give_name(file: BinaryIO, path: Path) -> None:
    try:
        # Python follows the link in /proc only if it is given some src_dir_fd. The value is
        # ignored, since the path is absolute.
        os.link(_OPEN_FILES / str(file.fileno()), path, src_dir_fd=file.fileno())
    except OSError:  # some systems forbid hard links
        file.seek(0)
        with path.open("xb") as copy:
            shutil.copyfileobj(file, copy)
            copy.flush()
            os.fsync(copy.fileno())


def _try_to_lock(file: BinaryIO) -> bool:
    """Whether a lock could be taken. It lasts until the file is closed, or its process dies."""
    if sys.platform != "win32":
        with contextlib.suppress(OSError):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
    return False


def _delete_abandoned(folder: Path) -> None:
    """Deletes this machine's temporary files in `folder` that no process holds locked."""
    for path in folder.glob(f"{_prefix()}*.tmp"):
        with contextlib.suppress(OSError):
            if path.stat().st_size:  # an empty file may be new, and not locked yet
                with path.open("r+b") as file:
                    if _try_to_lock(file):
                        path.with_suffix(_MARKED).unlink(missing_ok=True)
                        path.unlink()
