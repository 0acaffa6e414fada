"""The limits that a container and the environment put on the cores of this process."""

import contextlib
import functools
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

_PROCESS = Path("/proc/self")


@functools.cache
def cpu_limit() -> int:
    """The least of the cgroups' quotas and `OMP_NUM_THREADS`, or a huge number without any."""
    limits = [*map(_quota, _cgroups()), _omp_num_threads()]
    return min((limit for limit in limits if limit > 0), default=sys.maxsize)


def _omp_num_threads() -> int:
    """The variable's first number, or 0."""
    value = os.environ.get("OMP_NUM_THREADS", "")
    # A local Dask cluster sets both variables for its workers, and leaves them in its caller too.
    # Only the environment that a process started with tells the two apart.
    is_from_dask = "distributed" in sys.modules and "MALLOC_TRIM_THRESHOLD_" in os.environ
    if is_from_dask and (at_start := _read(_PROCESS / "environ")):
        value = f"\0{at_start}".partition("\0OMP_NUM_THREADS=")[2].partition("\0")[0]
    with contextlib.suppress(ValueError):
        return int(value.partition(",")[0])
    return 0


def _cgroups() -> Iterator[Path]:
    """The folders of this process's cgroups for the CPU, and of their visible ancestors."""
    groups, mounts = _read(_PROCESS / "cgroup"), _read(_PROCESS / "mountinfo")
    for controllers, group in re.findall(r"^\d+:(.*?):(.*)", groups, re.MULTILINE):
        if controllers and "cpu" not in controllers.split(","):
            continue
        kind = r"cgroup \S+ (?:\S+,)?cpu\b" if controllers else "cgroup2 "
        for mount in re.findall(rf"^\S+ \S+ \S+ (\S+) (\S+) .* - {kind}", mounts, re.MULTILINE):
            # A container may have only its own branch of the tree mounted, from `root` down.
            root, folder = map(_unescaped, mount)
            if Path(group).is_relative_to(root) and ".." not in Path(group).parts:
                own = Path(group).relative_to(root)
                yield from (Path(folder, each) for each in (own, *own.parents))


def _unescaped(path: str) -> str:
    """The table of mounts has octal codes for spaces and backslashes."""
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _quota(cgroup: Path) -> int:
    """The cgroup's quota in cores, rounded up, or 0. Version 2 has one file, and version 1 two."""
    names = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    words = [word for name in names for word in _read(cgroup / name).split()]
    with contextlib.suppress(ValueError, ZeroDivisionError):
        quota, period = map(int, words)
        return -(-quota // period)
    return 0


def _read(path: Path) -> str:
    with contextlib.suppress(OSError):
        return os.fsdecode(path.read_bytes())
    return ""


if hasattr(os, "register_at_fork"):  # a forked worker may be given limits of its own
    os.register_at_fork(after_in_child=cpu_limit.cache_clear)
