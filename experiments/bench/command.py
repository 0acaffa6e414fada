"""The benchmark's part `command`: whole processes, from a video to its factors on disk."""

import os
import re
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.common.data import relative_excess
from experiments.common.report import announce
from experiments.common.timing import Comparison
from lsketch.evaluate.timing import timed
from lsketch.io import Matrices, read_matrices

_ROOT = Path(__file__).parents[2]
_SCRIPT = "experiments.bench.rivals.sklearn_loop"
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
    frames = read_matrices(video)
    video = video.resolve()
    with tempfile.TemporaryDirectory(dir=folder.resolve()) as name:
        scratch = Path(name)
        cache = {"JAX_COMPILATION_CACHE_DIR": name}
        factor = ["factor", video, f"--rank={rank}", f"--out={scratch / 'ours.npz'}"]

        def time_command() -> float:
            return _run_python(["-m", "lsketch", *factor], cache).seconds

        def time_script(*flags: str, threads: int = 1, out: str = "other.npz") -> float:
            arguments = ["-m", _SCRIPT, video, scratch / out, rank, *flags]
            return _run_python(arguments, {"OPENBLAS_NUM_THREADS": str(threads)}).seconds

        def peak_megabytes(limit: int) -> int | str:
            status = _run_python(["-c", _WITH_PEAK, *factor, f"--limit={limit}"], cache).output
            found = re.search(r"VmHWM:\s*(\d+)", status)
            return int(found[1]) // 1024 if found else "unknown"

        few = f"--limit={_FRAMES_TO_CHOOSE_THREADS}"
        time_script(few)  # brings the libraries into the page cache
        threads = min({1, os.cpu_count() or 1}, key=lambda count: time_script(few, threads=count))
        cold = time_command()
        turns = [
            (
                time_command(),
                time_script(threads=threads, out="script.npz"),
                time_script("--processes=2"),
                time_script("--floor"),
            )
            for _ in range(rounds)
        ]
        ours, one_process, two_processes, floor = map(statistics.median, zip(*turns, strict=True))
        our_excess = _mean_excess(frames, scratch / "ours.npz")
        script_excess = _mean_excess(frames, scratch / "script.npz")
        peak_for_a_third = peak_megabytes(max(len(frames) // 3, 1))
        peak_for_all = peak_megabytes(len(frames))
    case = f"lsketch factor, {video.name}, rank {rank}, excess {our_excess:.4f}"
    peer = f"the script, threads={threads}, excess {script_excess:.4f}"
    memory = f"peak memory {peak_for_all} MB, and {peak_for_a_third} MB for a third of the frames"
    return [
        Comparison(case, ours, peer, one_process, target),
        Comparison("  with no compiled code", cold, "the script", one_process),
        Comparison("  and two processes", ours, "the script on two processes", two_processes),
        Comparison(f"  and the floor; {memory}", ours, "decoding and writing alone", floor),
    ]


class _Finished(NamedTuple):
    seconds: float
    output: str


def _run_python(arguments: list, variables: dict[str, str]) -> _Finished:
    """Runs Python in the checkout, with these additions to its environment."""
    done, seconds = timed(
        lambda: subprocess.run(
            [sys.executable, *map(str, arguments)],
            cwd=_ROOT,
            env=os.environ | variables,
            check=True,
            stdout=subprocess.PIPE,
            text=True,
        )
    )
    return _Finished(seconds, done.stdout)


def _mean_excess(frames: Matrices, path: Path) -> float:
    with np.load(path) as archive:
        u, s, vt = (archive[name] for name in ("u", "s", "vt"))
    step = max(len(frames) // _MEASURED_FRAMES, 1)
    results = zip(u[::step], s[::step], vt[::step], strict=True)
    return statistics.fmean(map(relative_excess, frames[::step], results))
