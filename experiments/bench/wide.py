"""The benchmark's part `wide`: the time to learn the clustered sketch, and to solve with it."""

import copy
import functools
from pathlib import Path

import jax
import numpy as np
from ml_collections import ConfigDict

import lsketch
from configs import lra_bottle
from experiments.bench.learn import learn
from experiments.common.data import load_split
from experiments.common.errors import HeldOut
from experiments.common.methods import solver_of, wide_sketch
from experiments.common.peers import at_each_thread_count, best_time
from experiments.common.report import announce
from experiments.common.timing import Comparison, Task, race


def compare_wide(name: str, path: Path, config: ConfigDict, rounds: int) -> list[Comparison]:
    """Times the solve with a wide sketch against a narrow one, and its learning against one SVD.

    The errors in the labels are absolute excesses on the last fifth of the video.
    """
    announce(f"Learning a wide and a narrow sketch on {name}")
    config = copy.deepcopy(lra_bottle.get_config() if name == "bottle" else config)
    config.data.path = str(path)
    config.data.split = "future"
    training, originals = load_split(config.data)
    held_out = HeldOut(originals, config.rank)
    wide = solver_of("cluster", _learn_wide(config, training), seed=0, config=config)
    searched, _ = learn(training, config.rank, config.size)
    narrow = functools.partial(lsketch.low_rank, searched, rank=config.rank)

    a = held_out.matrices[0]
    svd = functools.partial(np.linalg.svd, full_matrices=False)
    tasks = {
        "wide": Task(wide, a, on_device=True),
        "narrow": Task(narrow, a, on_device=True),
        "learn": Task(functools.partial(_learn_wide, config), training),
    }
    seconds = race(tasks | at_each_thread_count("svd", svd, a), rounds=rounds)
    case = f"low_rank, {name}, clustered, error {held_out.mean_error(wide):.4f}"
    peer = f"size {config.size}, searched, error {held_out.mean_error(narrow):.4f}"
    learning = f"  learning it from {config.wide.matrices} frames"
    svd_seconds = best_time(seconds, ["svd"]).seconds
    return [
        Comparison(case, seconds["wide"], peer, seconds["narrow"]),
        Comparison(learning, seconds["learn"], "one exact SVD", svd_seconds),
    ]


def _learn_wide(config: ConfigDict, training: list) -> lsketch.SparseSketch:
    return wide_sketch(jax.random.key(0), "cluster", training, config)
