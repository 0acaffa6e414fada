"""The benchmark's part `two_sided`: `low_rank_two_sided` on a matrix that is slow to read.

The matrix is the video's last frame, enlarged. It is kept as compressed blocks of rows, and each
read decompresses them. The sketches are learned from the first four fifths of the video.
"""

import bisect
import bz2
import copy
import functools
import zlib
from collections.abc import Callable
from typing import Any

import dask
import dask.array as da
import jax
import numpy as np
from ml_collections import ConfigDict

import lsketch
from experiments.common.data import enlarge_frame, load_split
from experiments.common.errors import relative_excess, squared_spectrum
from experiments.common.methods import evenly_spaced, wide_sketch
from experiments.common.report import announce
from experiments.common.timing import Comparison, Task, race

_BLOCKS = 8
_POWER_ITERATIONS = (0, 1, 2)
_OVERSAMPLES = range(10, 320, 10)


def compare_one_read(config: ConfigDict, rounds: int) -> list[Comparison]:
    """Times the solve in one read against `low_rank`, and against Dask's `svd_compressed`."""
    announce("Learning a pair of sketches, and tuning svd_compressed")
    config = copy.deepcopy(config)
    config.data.split = "future"
    config.two_sided = True
    training, held_out = load_split(config.data)
    few = [enlarge_frame(a) for a in evenly_spaced(training, config.wide.matrices)]
    pair = wide_sketch(jax.random.key(0), "cluster", few, config)
    frame = np.ascontiguousarray(enlarge_frame(held_out[-1]))
    slow = _compressed(frame, bz2)
    quicker = _compressed(frame, zlib)
    in_memory = slow.persist()
    squares = squared_spectrum(frame)

    def excess_of(solve: Callable) -> float:
        return relative_excess(frame, solve(in_memory), squares)

    once = functools.partial(lsketch.low_rank_two_sided, pair, rank=config.rank)
    twice = functools.partial(
        lsketch.low_rank, pair.left, rank=config.rank, oversample=config.wide.oversample
    )
    excess = excess_of(once)
    settings = _settings_within(excess, excess_of, config.rank)

    tasks: dict = {"read": Task(_read, slow)}
    for codec, a in {"bz2": slow, "zlib": quicker}.items():
        tasks["once", codec] = Task(once, a)
        tasks["twice", codec] = Task(twice, a)
    for place, setting in enumerate(settings):
        for rereads in (True, False):
            # Dask's own threads fill the cores, so BLAS gets one.
            solve = functools.partial(setting, compute=rereads)
            tasks[place, rereads] = Task(solve, slow, threads=1)
    announce("Timing")
    seconds = race(tasks, rounds=rounds)

    ours = seconds["once", "bz2"]
    case = f"low_rank_two_sided, bz2 blocks, excess {excess:.1e}"
    peer = f"low_rank, excess {excess_of(twice):.1e}"
    rows = [
        Comparison(case, ours, peer, seconds["twice", "bz2"]),
        Comparison("  the same", ours, "the floor: making each block once", seconds["read"]),
    ]
    if settings:
        for rereads, memory in {True: "reads again", False: "holds all blocks"}.items():
            times = [seconds[place, rereads] for place in range(len(settings))]
            best = settings[np.argmin(times)]
            peer = f"svd_compressed, {memory}, excess {excess_of(best):.1e}, {best.keywords}"
            rows.append(Comparison("  the same", ours, peer, min(times)))
    case = "  zlib blocks, which are quicker to make"
    rows.append(Comparison(case, seconds["once", "zlib"], "low_rank", seconds["twice", "zlib"]))
    return rows


def _settings_within(excess: float, excess_of: Callable, rank: int) -> list[functools.partial]:
    """For each number of power iterations, the cheapest accurate `svd_compressed`, if any."""

    def call(iterations: int, iterator: str, oversamples: int) -> functools.partial:
        options: dict = {"n_power_iter": iterations, "n_oversamples": oversamples}
        return functools.partial(_by_dask, rank, iterator=iterator, **options)

    def least_place(iterations: int, iterator: str) -> int:
        """The index of the least oversampling that is enough, or `len(_OVERSAMPLES)`."""

        def is_enough(oversamples: int) -> bool:
            return excess_of(call(iterations, iterator, oversamples)) <= excess

        return bisect.bisect_left(_OVERSAMPLES, True, key=is_enough)

    settings = []
    for iterations in _POWER_ITERATIONS:
        iterators = ("power", "QR") if iterations else ("power",)
        places = {iterator: least_place(iterations, iterator) for iterator in iterators}
        best = min(places, key=places.__getitem__)  # a tie goes to the cheaper "power"
        if places[best] < len(_OVERSAMPLES):
            settings.append(call(iterations, best, _OVERSAMPLES[places[best]]))
    if not settings:
        announce("No setting of svd_compressed is as accurate, so it is not timed.")
    return settings


def _by_dask(rank: int, a: da.Array, **options: Any) -> tuple:
    return dask.compute(*da.linalg.svd_compressed(a, rank, seed=0, **options))


def _read(a: da.Array) -> Any:
    return a.sum().compute()


def _compressed(frame: np.ndarray, codec: Any) -> da.Array:
    """`frame` as a Dask array of float32, whose blocks are decompressed at each read."""
    blocks = []
    for rows in np.array_split(frame, _BLOCKS):
        packed = codec.compress(rows.tobytes())
        block = dask.delayed(_unpack)(codec.decompress, packed, rows.dtype, rows.shape)
        blocks.append(da.from_delayed(block, rows.shape, np.float32))
    return da.concatenate(blocks)


def _unpack(decompress: Callable, packed: bytes, dtype: np.dtype, shape: tuple) -> np.ndarray:
    return np.frombuffer(decompress(packed), dtype).reshape(shape).astype(np.float32)
