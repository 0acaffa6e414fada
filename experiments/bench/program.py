"""lsketch's speed, as ratios to the best-tuned peer in the same run. Run nothing else beside it.

python -m experiments.bench [--only=apply,solve] [--data=DIR] [--workdir=DIR]
"""

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path

from ml_collections import ConfigDict

from configs import css_isolet, streaming_mail
from experiments.bench.apply import compare_on_frame, compare_on_tall
from experiments.bench.cluster import beyond_memory, stack_beyond_memory
from experiments.bench.command import compare_commands
from experiments.bench.each import compare_sequences
from experiments.bench.estimators import compare_pca, compare_streaming_pca, patches
from experiments.bench.learn import compare_growth, compare_large, compare_learning, learn
from experiments.bench.one_matrix import (
    compare_l1_regression,
    compare_least_squares,
    compare_streams,
    stream_growth,
)
from experiments.bench.solve import compare_solves
from experiments.bench.tolerance import measure_excesses, video_paths
from experiments.bench.two_sided import compare_one_read
from experiments.bench.wide import compare_wide
from experiments.common.data import enlarge_frame, load_matrix, load_split
from experiments.common.report import announce, write_results
from experiments.common.timing import Comparison
from lsketch.core.checks import check_choice, check_count
from lsketch.core.text import format_table
from lsketch.io import read_matrices

_ON_VIDEO = ("learn", "apply", "solve")
_ON_SEQUENCES = ("command", "each", "tolerance", "wide")
_ON_DASK = ("dask", "stack", "two_sided")
PARTS = (*_ON_SEQUENCES, *_ON_VIDEO, "least_squares", "stream", "l1", "estimators", *_ON_DASK)
_MOST_HELD_OUT = 9  # tuning the peers solves each of them hundreds of times


@dataclasses.dataclass(frozen=True)
class Inputs:
    """What the parts run on, besides the video."""

    data: Path = Path("data")
    many_frames: int = 400
    tall: tuple[int, int] = (200_000, 100)
    streams: tuple[tuple[int, int], ...] = ((40_000, 500), (10_000, 3072))
    l1: ConfigDict = dataclasses.field(default_factory=lambda: css_isolet.get_config().data)
    times_the_memory: float = 4
    patches: int = 20_000


def run(
    config: ConfigDict, inputs: Inputs, parts: Sequence[str], rounds: int, workdir: Path
) -> list[Comparison]:
    """Runs the benchmark, and prints and writes its table. `config` describes the video."""
    rounds = check_count("rounds", rounds)
    for part in parts:
        check_choice("part", part, PARTS)
    workdir.mkdir(parents=True, exist_ok=True)
    table = load_matrix(inputs.l1, 0) if "l1" in parts else None  # a missing file ends it at once
    is_on_video = set(parts) & set(_ON_VIDEO)
    growth, few_rounds = [], -(-rounds // 4)  # these calls take seconds
    comparisons = _on_sequences(config, inputs, parts, rounds, workdir)
    comparisons += _on_video(config, inputs, parts, rounds, workdir) if is_on_video else []
    excesses = measure_excesses(config, inputs.data) if "tolerance" in parts else []
    if "two_sided" in parts:
        comparisons += compare_one_read(config, few_rounds)
    if "least_squares" in parts:
        comparisons.append(compare_least_squares(inputs.tall, few_rounds))
    if "stream" in parts:
        comparisons += [compare_streams(shape, few_rounds) for shape in inputs.streams]
        growth = stream_growth(inputs.streams[0])
    if table is not None:
        comparisons.append(compare_l1_regression(table, few_rounds))
    on_disk = beyond_memory(workdir, inputs.times_the_memory) if "dask" in parts else {}
    if "stack" in parts:
        frames = [frame[::2, ::2] for frame in load_split(config.data)[0]]
        on_disk |= stack_beyond_memory(frames, workdir, inputs.times_the_memory)
    if "estimators" in parts:
        comparisons += _on_estimators(config, inputs, rounds)

    header = ["case", "lsketch ms", "peer ms", "speed-up", "target", "peer"]
    print(format_table(header, [comparison.cells() for comparison in comparisons]))
    if excesses:
        print(format_table(list(excesses[0]), [list(map(str, x.values())) for x in excesses]))
    for entry in growth:
        memory = f", peak memory {entry['megabytes']:.0f} MB" if entry["megabytes"] else ""
        print(f"frequent_directions on {entry['rows']} rows: {entry['seconds']:.2f} s{memory}")
    for name, value in on_disk.items():
        print(f"Dask, from disk: {name} {value:.3g}")
    rows = [dataclasses.asdict(comparison) for comparison in comparisons]
    results = {"config": config.to_dict(), "rows": rows, "stream_growth": growth, "dask": on_disk}
    write_results(workdir / "results.json", results | {"excesses": excesses})
    return comparisons


def _on_sequences(
    config: ConfigDict, inputs: Inputs, parts: Sequence[str], rounds: int, workdir: Path
) -> list[Comparison]:
    if not {"command", "each", "wide"} & set(parts):
        return []
    videos, comparisons = video_paths(config, inputs.data), []
    for name, path in videos.items():
        if "command" in parts:
            target = 2.5 if name == "bottle" else 2
            comparisons += compare_commands(path, config.rank, target, -(-rounds // 2), workdir)
        if "each" in parts:
            frames = list(read_matrices(path))
            frames = frames if name == "bottle" else list(map(enlarge_frame, frames))
            comparisons += compare_sequences(name, frames, config.rank, -(-rounds // 2))
        if "wide" in parts:
            comparisons += compare_wide(name, path, config, rounds)
    return comparisons


def _on_estimators(config: ConfigDict, inputs: Inputs, rounds: int) -> list[Comparison]:
    x = patches(load_split(config.data)[0], inputs.patches)
    comparisons = compare_pca("video patches", x, 2, rounds)
    comparisons.append(compare_streaming_pca("video patches", x, math.ceil(rounds / 4)))
    mail = streaming_mail.get_config().data
    mail.path = str(inputs.data / Path(mail.path).name)
    if Path(mail.path).is_file():
        mail.rows = 10**6  # all of them
        comparisons += compare_pca("mail", load_matrix(mail, 0), 1, rounds)
    return comparisons


def _on_video(
    config: ConfigDict, inputs: Inputs, parts: Sequence[str], rounds: int, workdir: Path
) -> list[Comparison]:
    training, held_out = load_split(config.data)
    # Four frames lead up to each held-out one.
    runs = [[*training[4 * i : 4 * i + 4], frame] for i, frame in enumerate(held_out)]
    runs = runs[:: -(-len(runs) // _MOST_HELD_OUT)]
    small, large = (config.rank, config.size), (3 * config.rank // 2, 3 * config.size // 2)
    comparisons = []
    if "learn" in parts:
        comparisons += compare_learning(training, *small, -(-rounds // 4))
        comparisons.append(compare_large(training, inputs.many_frames, *large, workdir))
        comparisons.append(compare_growth(training, *small))
    for rank, size in (small, large) if {"apply", "solve"} & set(parts) else ():
        if (rank, size) == large:
            training = list(map(enlarge_frame, training))
            runs = [list(map(enlarge_frame, run)) for run in runs]
        announce(f"Learning a sketch of size {size}")
        sketch, _ = learn(training, rank, size)
        if "apply" in parts:
            comparisons += compare_on_frame(sketch, runs[0][-1], rounds)
        if "solve" in parts:
            comparisons += compare_solves(sketch, training, runs, rank, rounds, workdir)
    return comparisons + (compare_on_tall(inputs.tall, rounds) if "apply" in parts else [])
