"""Runs the parts of the benchmark in turn, and reports what each has measured."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

import lsketch
from configs import css_isolet, streaming_mail
from experiments.bench import loops, svd
from experiments.bench.apply import compare_on_frame, compare_on_tall
from experiments.bench.cluster import beyond_memory, stack_beyond_memory
from experiments.bench.command import compare_commands
from experiments.bench.device import compare_on_device
from experiments.bench.each import compare_on_bytes, compare_sequences
from experiments.bench.engine import compare_routes, compare_with_gram_script, time_compiling
from experiments.bench.estimators import compare_pca, compare_streaming_pca, patches
from experiments.bench.learn import compare_growth, compare_large, compare_learning, learn
from experiments.bench.one_matrix import (
    compare_l1_regression,
    compare_least_squares,
    compare_streams,
    stream_growth,
)
from experiments.bench.regression import compare_lstsq
from experiments.bench.solve import compare_solves
from experiments.bench.tolerance import measure_excesses, video_paths
from experiments.bench.two_sided import compare_one_read
from experiments.bench.wide import compare_wide
from experiments.common.data import enlarge_frame, load_matrix, load_split, thinned
from experiments.common.report import announce, write_results
from experiments.common.timing import Comparison
from lsketch import kernels
from lsketch.core.checks import check_choice, check_count
from lsketch.core.text import format_table
from lsketch.io import read_matrices
from lsketch.runtime.blas_threads import blas_kernels

PARTS = (
    "command",
    "each",
    "bytes",
    "engine",
    "tolerance",
    "svd",
    "loops",
    "wide",
    "learn",
    "device",
    "apply",
    "solve",
    "least_squares",
    "lstsq",
    "stream",
    "l1",
    "estimators",
    "dask",
    "stack",
    "two_sided",
)
_MOST_HELD_OUT = 9  # tuning the peers solves each of them hundreds of times
_DEVICE_FRAMES = 32
_LEAD = 4  # the split has four training frames before each held-out frame
_COMMAND_TARGET = 4.2  # of `lsketch factor`, over the scikit-learn script
_BYTES_TARGETS = {"bottle": 4, "bunny": 8, "bikes": 4}  # of `low_rank`, over `randomized_svd`
_COMPILED_SHAPE = (20_000, 64)  # of the matrix for which `engine` times the compiler
_ALL_ROWS = 10**6  # a limit on the rows that is high enough to read all of the mail


@dataclasses.dataclass(frozen=True)
class Inputs:
    """What the parts run on, besides the video.

    Attributes:
        data: The folder with the data sets that no installed package provides.
        many_frames: How many enlarged frames the part `learn` reads from a file.
        tall: The shape of the matrix in `apply`, `least_squares` and `lstsq`.
        streams: The shapes of the matrices in `stream`.
        l1: The `data` section of a config, which names the matrix in `l1`.
        times_the_memory: The size of the data in `dask` and `stack`, as a multiple of the memory
            limits of all workers together.
        patches: How many patches of the video `estimators` and `engine` take. `svd` takes half
            as many.
        patch_shape: The height and the width of a patch in `estimators`, in pixels.
        side: The side of a square patch in `svd`, in pixels. The sizes of the complex matrix in
            `svd` and of the TIFF's frames in `loops` grow with it.
        mapped: The shape of the memory-mapped matrix in `svd`.
        planted: The order n of the largest planted problem of robust PCA in `loops`. The sizes of
            the other synthetic problems in `loops` grow with it. It is also the order in `device`.
    """

    data: Path = Path("data")
    many_frames: int = 400
    tall: tuple[int, int] = (200_000, 100)
    streams: tuple[tuple[int, int], ...] = ((40_000, 500), (10_000, 3072))
    l1: ConfigDict = dataclasses.field(default_factory=lambda: css_isolet.get_config().data)
    times_the_memory: float = 4
    patches: int = 20_000
    patch_shape: tuple[int, int] = (25, 40)
    side: int = 32
    mapped: tuple[int, int] = (50_000, 4000)
    planted: int = 2000


@dataclasses.dataclass
class _Results:
    """What one part has measured, or several. The fields are keys of results.json.

    Attributes:
        rows: The lines of the table of times.
        stream_growth: The time and the peak memory of a stream, for each of its two lengths.
        dask: The figures of the parts `dask` and `stack`, by name.
        excesses: The table of the part `tolerance`.
        recovery: The table of the planted problems that `robust_pca` solves in `loops`.
        figures: Single figures that have no peer, by name.
    """

    rows: list[Comparison] = dataclasses.field(default_factory=list)
    stream_growth: list[dict] = dataclasses.field(default_factory=list)
    dask: dict[str, float] = dataclasses.field(default_factory=dict)
    excesses: list[dict] = dataclasses.field(default_factory=list)
    recovery: list[dict] = dataclasses.field(default_factory=list)
    figures: dict[str, float] = dataclasses.field(default_factory=dict)

    def extend(self, other: "_Results") -> None:
        self.rows += other.rows
        self.stream_growth += other.stream_growth
        self.dask |= other.dask
        self.excesses += other.excesses
        self.recovery += other.recovery
        self.figures |= other.figures

    def text(self) -> str:
        blocks = []
        if self.rows:
            header = ["case", "lsketch ms", "peer ms", "speed-up", "target", "peer"]
            blocks.append(format_table(header, [row.cells() for row in self.rows]))
        for table in filter(None, (self.excesses, self.recovery)):
            cells = [[str(value) for value in row.values()] for row in table]
            blocks.append(format_table(list(table[0]), cells))
        blocks += [f"{name}: {value:.4g}" for name, value in self.figures.items()]
        for entry in self.stream_growth:
            line = f"frequent_directions on {entry['rows']} rows: {entry['seconds']:.2f} s"
            if entry["megabytes"]:
                line += f", peak memory {entry['megabytes']:.0f} MB"
            blocks.append(line)
        for name, value in self.dask.items():
            blocks.append(f"Dask, from disk: {name} {value:.3g}")
        return "\n".join(blocks)


def run(
    config: ConfigDict, inputs: Inputs, parts: Sequence[str], rounds: int, workdir: Path
) -> list[Comparison]:
    """Runs the benchmark, and prints and writes its table. `config` describes the video.

    Each part's results are printed and written as it ends, so an interrupted run keeps them.
    """
    rounds = check_count("rounds", rounds)
    for part in parts:
        check_choice("part", part, PARTS)
    workdir.mkdir(parents=True, exist_ok=True)
    # Read now, so that a missing file ends the run at once.
    l1_matrix = load_matrix(inputs.l1, seed=0) if "l1" in parts else None
    few_rounds = _few(rounds)
    lsketch.show_config()
    machine = {"blas": sorted(set(blas_kernels())), "kernels": kernels.in_use()}
    results = _Results()

    def report(measured: _Results) -> None:
        results.extend(measured)
        record = {"config": config.to_dict()} | machine | dataclasses.asdict(results)
        print(measured.text(), end="\n\n", flush=True)
        write_results(workdir / "results.json", record)

    if {"command", "each", "bytes", "wide"} & set(parts):
        for rows in _on_each_video(config, inputs, parts, rounds, workdir):
            report(_Results(rows))
    if "engine" in parts:
        for rows in _engine(config, inputs, math.ceil(rounds / 2)):
            report(_Results(rows))
    if "learn" in parts:
        report(_Results(_learning(config, inputs, few_rounds, workdir)))
    if "device" in parts:
        frames = list(thinned(load_split(config.data)[0], _DEVICE_FRAMES))
        sizes = config.rank, config.size, inputs.planted
        report(_Results(compare_on_device(frames, *sizes, few_rounds)))
    if {"apply", "solve"} & set(parts):
        for rows in _apply_and_solve(config, inputs, parts, rounds, workdir):
            report(_Results(rows))
    if "tolerance" in parts:
        report(_Results(excesses=measure_excesses(config, inputs.data)))
    if "svd" in parts:
        for measured in _svd(config, inputs, math.ceil(rounds / 2), workdir):
            report(measured)
    if "loops" in parts:
        for measured in _loops(inputs, few_rounds, workdir):
            report(measured)
    if "two_sided" in parts:
        report(_Results(compare_one_read(config, few_rounds)))
    if "least_squares" in parts:
        report(_Results([compare_least_squares(inputs.tall, few_rounds)]))
    if "lstsq" in parts:
        for rows in compare_lstsq(inputs.tall, few_rounds):
            report(_Results(rows))
    if "stream" in parts:
        rows = [compare_streams(shape, few_rounds) for shape in inputs.streams]
        report(_Results(rows, stream_growth=stream_growth(inputs.streams[0])))
    if l1_matrix is not None:
        report(_Results([compare_l1_regression(l1_matrix, few_rounds)]))
    if "dask" in parts:
        report(_Results(dask=beyond_memory(workdir, inputs.times_the_memory)))
    if "stack" in parts:
        report(_Results(dask=_stack(config, inputs, workdir)))
    if "estimators" in parts:
        report(_Results(_estimators(config, inputs, rounds)))

    print("All parts together:")
    print(results.text())
    return results.rows


def _few(rounds: int) -> int:
    """A quarter of the rounds, for contenders whose calls take seconds."""
    return math.ceil(rounds / 4)


def _on_each_video(
    config: ConfigDict, inputs: Inputs, parts: Sequence[str], rounds: int, workdir: Path
) -> Iterator[list[Comparison]]:
    """Yields the rows of the parts that run on every video, one video after another."""
    half_the_rounds = math.ceil(rounds / 2)
    for name, path in video_paths(config, inputs.data).items():
        if "command" in parts:
            yield compare_commands(path, config.rank, _COMMAND_TARGET, half_the_rounds, workdir)
        if "bytes" in parts:
            sizes = config.rank, config.size, _BYTES_TARGETS.get(name, 1)
            yield compare_on_bytes(name, list(read_matrices(path)), *sizes, rounds)
        if name == "bikes":
            continue
        if "each" in parts:
            frames = list(read_matrices(path))
            if name != "bottle":
                frames = [enlarge_frame(frame) for frame in frames]
            yield compare_sequences(name, frames, config.rank, half_the_rounds)
        if "wide" in parts:
            yield compare_wide(name, path, config, rounds)


def _engine(config: ConfigDict, inputs: Inputs, rounds: int) -> Iterator[list[Comparison]]:
    for name, path in video_paths(config, inputs.data).items():
        frames = list(read_matrices(path))
        yield compare_routes(name, frames, config.rank, rounds)
        if name == config.data.name:
            enlarged = [enlarge_frame(frame) for frame in frames]
            yield compare_routes(f"{name} enlarged", enlarged, config.rank, rounds)
            floats = [frame.astype(np.float32) for frame in frames]
            yield compare_routes(f"{name} in float32", floats, config.rank, rounds)
            yield compare_with_gram_script(frames, inputs.patches, rounds)
    yield [time_compiling(_COMPILED_SHAPE, config.rank)]


def _svd(config: ConfigDict, inputs: Inputs, rounds: int, workdir: Path) -> Iterator[_Results]:
    training, _ = load_split(config.data)
    for case in svd.cases(training, inputs.patches // 2, inputs.side, _mail(inputs), inputs.data):
        yield _Results(svd.compare_svd(*case, rounds))
    yield _Results(figures=svd.memory_of_mapped(inputs.mapped, workdir))


def _loops(inputs: Inputs, rounds: int, workdir: Path) -> Iterator[_Results]:
    n = inputs.planted
    yield _Results([loops.compare_thresholding(5 * n // 2, rounds)])
    yield _Results(recovery=loops.recovery_table(n))
    yield _Results(loops.compare_robust_pca("planted", np.add(*loops.planted(n, 0.05)), 10, rounds))
    if (video := svd.escalator(inputs.data)) is not None:
        yield _Results(loops.compare_robust_pca("escalator", video, 6, rounds))
    if (ratings := svd.movielens(inputs.data)) is not None:
        yield _Results([loops.compare_completion("movielens", ratings, rounds)])
    yield _Results([loops.compare_denoising(n, 4 * inputs.side, rounds, workdir)])
    yield _Results(figures=loops.completion_at_scale((50 * n, 10 * n), 2500 * n))


def _enlarged_rank_and_size(config: ConfigDict) -> tuple[int, int]:
    """The config's rank and size times 1.5, the factor by which the frames are enlarged."""
    return 3 * config.rank // 2, 3 * config.size // 2


def _learning(config: ConfigDict, inputs: Inputs, rounds: int, workdir: Path) -> list[Comparison]:
    training, _ = load_split(config.data)
    large_rank, large_size = _enlarged_rank_and_size(config)
    rows = compare_learning(training, config.rank, config.size, rounds)
    rows.append(compare_large(training, inputs.many_frames, large_rank, large_size, workdir))
    rows.append(compare_growth(training, config.rank, config.size))
    return rows


def _apply_and_solve(
    config: ConfigDict, inputs: Inputs, parts: Sequence[str], rounds: int, workdir: Path
) -> Iterator[list[Comparison]]:
    """Yields the rows of each of these parts, which share a sketch for each size of frame."""
    training, held_out = load_split(config.data)
    all_clips = [
        [*training[_LEAD * index : _LEAD * (index + 1)], frame]
        for index, frame in enumerate(held_out)
    ]
    clips = thinned(all_clips, _MOST_HELD_OUT)
    rank, size = config.rank, config.size
    for is_enlarged in (False, True):
        if is_enlarged:
            rank, size = _enlarged_rank_and_size(config)
            training = [enlarge_frame(frame) for frame in training]
            clips = [[enlarge_frame(frame) for frame in clip] for clip in clips]
        announce(f"Learning a sketch of size {size}")
        sketch, _ = learn(training, rank, size)
        if "apply" in parts:
            first_held_out = clips[0][-1]
            yield compare_on_frame(sketch, first_held_out, rounds)
        if "solve" in parts:
            yield compare_solves(sketch, training, clips, rank, rounds, workdir)
    if "apply" in parts:
        yield compare_on_tall(inputs.tall, rounds)


def _stack(config: ConfigDict, inputs: Inputs, workdir: Path) -> dict[str, float]:
    training, _ = load_split(config.data)
    halved = [frame[::2, ::2] for frame in training]
    return stack_beyond_memory(halved, config.rank, workdir, inputs.times_the_memory)


def _estimators(config: ConfigDict, inputs: Inputs, rounds: int) -> list[Comparison]:
    training, _ = load_split(config.data)
    x = patches(training, inputs.patches, inputs.patch_shape)
    del training  # hundreds of megabytes that the timing does not need
    rows = compare_pca("video patches", x, rounds)
    rows.append(compare_streaming_pca("video patches", x, _few(rounds)))
    if (mail := _mail(inputs)) is not None:
        rows += compare_pca("mail", mail, rounds)
    return rows


def _mail(inputs: Inputs) -> Any:
    """The mail's tf-idf matrix, with a row for each message, or None if its file is missing."""
    mail = streaming_mail.get_config().data
    mail.path, mail.rows = str(inputs.data / Path(mail.path).name), _ALL_ROWS
    return load_matrix(mail, seed=0) if Path(mail.path).is_file() else None
