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

from experiments.bench.tolerance import first_untuned
from experiments.common.errors import relative_excess
from experiments.common.report import announce
from experiments.common.timing import Comparison
from lsketch.io import Matrices, read_matrices
from lsketch.runtime.timing import timed

_ROOT = Path(__file__).parents[2]
_SCRIPT = "experiments.bench.rivals.sklearn_loop"
_MEASURED_FRAMES = 40  # the excess is a mean over about this many frames that were not tuned on
_FRAMES_TO_CHOOSE_THREADS = 30
_FEW_FRAMES = 10  # a job so short that start-up takes most of its time
# This program runs the command, and at exit prints the process's status, which has its peak memory.
# `getrusage` would report the parent's peak.
_WITH_PEAK = (
    "import atexit, pathlib, lsketch.cli; status = pathlib.Path('/proc/self/status'); "
    "atexit.register(lambda: status.is_file() and print(status.read_text())); lsketch.cli.run()"
)


def compare_commands(
    video: Path, rank: int, target: float, rounds: int, folder: Path
) -> list[Comparison]:
    """Times `lsketch factor` in turns with each variant of `rivals/sklearn_loop.py`.

    Each run of the command has an empty cache. `target` is the speed-up over the plain script that
    the command aims at, and the excesses in the labels are relative.
    """
    announce(f"Timing whole processes on {video.name}")
    frames = read_matrices(video)
    video = video.resolve()
    with tempfile.TemporaryDirectory(dir=folder.resolve()) as name:
        scratch = Path(name)
        # All contenders load Python bytecode, as they would after `pip install`.
        bytecode = {"PYTHONPYCACHEPREFIX": str(scratch / "pyc"), "PYTHONDONTWRITEBYTECODE": ""}
        factor = ["factor", video, f"--rank={rank}", f"--out={scratch / 'ours.npz'}"]

        def time_command(*flags: str) -> float:
            (scratch / "ours.npz").unlink(missing_ok=True)
            cache = {"XDG_CACHE_HOME": tempfile.mkdtemp(dir=scratch)}
            return _run_python(["-m", "lsketch", *factor, *flags], bytecode | cache).seconds

        def time_script(*flags: str, threads: int = 1, out: str = "other.npz") -> float:
            (scratch / out).unlink(missing_ok=True)
            arguments = ["-m", _SCRIPT, video, scratch / out, rank, *flags]
            return _run_python(arguments, bytecode | {"OPENBLAS_NUM_THREADS": str(threads)}).seconds

        def peak_megabytes(limit: int) -> int | str:
            status = _run_python(["-c", _WITH_PEAK, *factor, f"--limit={limit}"], bytecode).output
            found = re.search(r"VmHWM:\s*(\d+)", status)
            return int(found[1]) // 1024 if found else "unknown"

        def best_threads(*flags: str) -> int:
            flags += (f"--limit={_FRAMES_TO_CHOOSE_THREADS}",)
            time_script(*flags)  # brings the libraries into the page cache
            return min({1, os.cpu_count() or 1}, key=lambda n: time_script(*flags, threads=n))

        threads, expert_threads = best_threads(), best_threads("--expert")
        peak_for_a_third = peak_megabytes(max(len(frames) // 3, 1))
        peak_for_all = peak_megabytes(len(frames))
        few = f"--limit={_FEW_FRAMES}"
        turns = [
            (
                time_command(few),
                time_script(few, threads=threads),
                time_command(),
                time_script(threads=threads, out="script.npz"),
                time_script("--processes=2"),
                time_script("--expert", threads=expert_threads, out="expert.npz"),
                time_script("--floor"),
            )
            for _ in range(rounds)
        ]
        medians = map(statistics.median, zip(*turns, strict=True))
        ours_on_few, script_on_few, ours, script, two_processes, expert, floor = medians
        excesses = {
            x: _mean_excess(frames, scratch / f"{x}.npz") for x in ("ours", "script", "expert")
        }
    case = f"lsketch factor, {video.name}, rank {rank}, excess {excesses['ours']:.4f}"
    peer = f"the script, threads={threads}, excess {excesses['script']:.4f}"
    expert_peer = f"one unchecked step, threads={expert_threads}, excess {excesses['expert']:.4f}"
    memory = f"peak memory {peak_for_all} MB, and {peak_for_a_third} MB for a third of the frames"
    return [
        Comparison(case, ours, peer, script, target),
        Comparison(f"  on {_FEW_FRAMES} frames", ours_on_few, "the script", script_on_few, 1),
        Comparison("  and two processes", ours, "the script on two processes", two_processes),
        Comparison("  and an expert's script", ours, expert_peer, expert, 1),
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
    first = first_untuned(len(frames))
    some = slice(first, None, max((len(frames) - first) // _MEASURED_FRAMES, 1))
    results = zip(u[some], s[some], vt[some], strict=True)
    return statistics.fmean(map(relative_excess, frames[some], results))
