"""The benchmark's part `command`: whole processes, from a video to its factors on disk."""

import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from experiments.common.data import relative_excess
from experiments.common.report import announce
from experiments.common.timing import Comparison
from lsketch.io import Matrices, read_matrices

_ROOT = Path(__file__).parents[2]
_MEASURED_FRAMES = 40
_FRAMES_TO_CHOOSE_THREADS = 30
# Prints the process's own peak memory as it ends. `getrusage` would report its parent's.
_WITH_PEAK = (
    "import atexit, pathlib, lsketch.cli; status = pathlib.Path('/proc/self/status'); "
    "atexit.register(lambda: status.is_file() and print(status.read_text())); lsketch.cli.run()"
)


def compare_commands(
    video: Path, rank: int, target: float, rounds: int, folder: Path
) -> list[Comparison]:
    """`lsketch factor` in turns with the script, on one process and on two, and with the floor."""
    announce(f"Timing whole processes on {video.name}")
    video, frames = video.resolve(), read_matrices(video)
    with tempfile.TemporaryDirectory(dir=folder.resolve()) as name:
        scratch = Path(name)
        cache = {"JAX_COMPILATION_CACHE_DIR": name}
        factor = ["factor", video, f"--rank={rank}", f"--out={scratch / 'ours.npz'}"]

        def script(threads: int, *flags: str, out: str = "other.npz") -> float:
            line = [
                "-m",
                "experiments.bench.rivals.sklearn_loop",
                video,
                scratch / out,
                rank,
                *flags,
            ]
            return _run(line, {"OPENBLAS_NUM_THREADS": str(threads)})[0]

        few = f"--limit={_FRAMES_TO_CHOOSE_THREADS}"
        script(1, few)  # brings the libraries into the page cache
        threads = min({1, os.cpu_count() or 1}, key=lambda count: script(count, few))
        cold = _run(["-m", "lsketch", *factor], cache)[0]
        turns = [
            (
                _run(["-m", "lsketch", *factor], cache)[0],
                script(threads, out="script.npz"),
                script(1, "--processes=2"),
                script(1, "--floor"),
            )
            for _ in range(rounds)
        ]
        ours, one, two, floor = map(statistics.median, zip(*turns, strict=True))
        own_error, its_error = (
            _mean_excess(frames, scratch / x) for x in ("ours.npz", "script.npz")
        )
        peaks = [
            _peak(_run(["-c", _WITH_PEAK, *factor, f"--limit={count}"], cache)[1])
            for count in (max(len(frames) // 3, 1), len(frames))
        ]
    case = f"lsketch factor, {video.name}, rank {rank}, excess {own_error:.4f}"
    peer = f"the script, threads={threads}, excess {its_error:.4f}"
    memory = f"peak memory {peaks[1]} MB, and {peaks[0]} MB for a third of the frames"
    return [
        Comparison(case, ours, peer, one, target),
        Comparison("  with no compiled code", cold, "the script", one),
        Comparison("  and two processes", ours, "the script on two processes", two),
        Comparison(f"  and the floor; {memory}", ours, "decoding and writing alone", floor),
    ]


def _run(line: list, variables: dict[str, str]) -> tuple[float, str]:
    """The seconds that Python takes for these arguments, and what it prints."""
    command, start = [sys.executable, *map(str, line)], time.perf_counter()
    done = subprocess.run(
        command,
        cwd=_ROOT,
        env=os.environ | variables,
        check=True,
        stdout=subprocess.PIPE,
        text=True,
    )
    return time.perf_counter() - start, done.stdout


def _peak(status: str) -> int | str:
    found = re.search(r"VmHWM:\s*(\d+)", status)
    return int(found[1]) // 1024 if found else "unknown"


def _mean_excess(frames: Matrices, path: Path) -> float:
    with np.load(path) as archive:
        u, s, vt = (archive[name] for name in ("u", "s", "vt"))
    every = slice(None, None, max(len(frames) // _MEASURED_FRAMES, 1))
    results = zip(u[every], s[every], vt[every], strict=True)
    return statistics.fmean(map(relative_excess, frames[every], results))
