"""Projection-cost preservation: the certified distortion beside the true one, on held-out matrices.

python -m experiments.pcp --config=configs/pcp_pines.py [--config.sizes="(20, 80)"]
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.linalg
from jaxtyping import PRNGKeyArray
from ml_collections import ConfigDict

import lsketch
from experiments.common.data import load_split, thinned, title_of
from experiments.common.report import announce, run_experiment, write_results
from lsketch import sketches
from lsketch.core.checks import check_choice, check_count, check_rank
from lsketch.core.text import format_table
from lsketch.io.writing.figures import new_figure, save_figure
from lsketch.solvers import cost_distortion
from lsketch.stream import sample_size

_OBLIVIOUS: dict[str, Callable] = {
    "signs": sketches.sign_sketch,
    "fast_jl": sketches.fast_jl_sketch,
    "hashing": sketches.count_sketch,
    "osnap": sketches.sparse_jl_sketch,
}
_SAMPLED = ("norm", "leverage", "mixed", "ridge")
_POWER_ITERATIONS = {"non_oblivious": 0, "randomised_svd": 2}
_LEARNED = {"learned": "search", "learned_dense": "dense"}
METHODS = (*_SAMPLED, *_OBLIVIOUS, *_POWER_ITERATIONS, *_LEARNED)
_SMALLEST_PLOTTED = 1e-7  # zero has no place on a logarithmic axis


def run(config: ConfigDict, workdir: Path) -> list[dict]:
    """Runs the experiment, prints its table, and writes results and a picture."""
    methods = config.methods or METHODS
    rank = config.rank
    for method in methods:
        check_choice("method", method, METHODS)
    for size in config.sizes:
        check_rank(rank, size=check_count("size", size))
    workdir.mkdir(parents=True, exist_ok=True)
    training, held_out = load_split(config.data)
    matrices = thinned(held_out, check_count("matrices", config.matrices))
    learn_key, *keys = jax.random.split(jax.random.key(config.seed), 1 + len(matrices))

    rows = []
    for method in methods:
        announce(f"Running {method}")
        for size in config.sizes:
            learned = None
            if method in _LEARNED:
                learned = _learn(learn_key, method, training, rank, size)
            row: dict = {"method": method, "size": size, "certified": [], "observed": []}
            for key, a in zip(keys, matrices, strict=True):
                sketch = _draw(key, method, a, rank, size) if learned is None else learned
                row["certified"].append(lsketch.certify(sketch, a, rank=rank).error)
                row["observed"].append(cost_distortion(sketch, a, rank=rank))
            rows.append(row)

    title = f"{title_of(config.data, matrices[0])}, rank {rank}"
    print(f"\n{title}; medians over {len(matrices)} held-out matrices")
    header = ["method", "size", "certified", "worst projection", "least ratio"]
    print(format_table(header, [_cells(row) for row in rows]))
    needed = sample_size(rank=rank, epsilon=0.1, delta=0.1, method="mixed")
    print(
        f"To promise 0.5 in nine draws of ten, the paper's bound for mixed asks for {needed} rows."
    )
    write_results(workdir / "results.json", {"config": config.to_dict(), "rows": rows})
    _plot(workdir / "certified_vs_observed.png", title, rows)
    return rows


def _learn(key: PRNGKeyArray, method: str, training: list, rank: int, size: int) -> lsketch.Sketch:
    """Learning fixes only the row space, so the rows are made orthonormal to fix the scale."""
    sketch = lsketch.learn_low_rank(key, training, rank=rank, size=size, method=_LEARNED[method])
    rows = np.asarray(sketch.to_dense(), np.float64)
    return lsketch.DenseSketch(scipy.linalg.orth(rows.T).T)


def _draw(key: PRNGKeyArray, method: str, a: Any, rank: int, size: int) -> lsketch.Sketch:
    if method in _OBLIVIOUS:
        return _OBLIVIOUS[method](key, size, a.shape[0])
    if method in _POWER_ITERATIONS:
        return sketches.orthonormal_sketch(
            key, a, size=size, power_iterations=_POWER_ITERATIONS[method]
        )
    return lsketch.sample_rows(
        key, a, size=size, method=method, rank=None if method == "norm" else rank
    )


def _cells(row: dict) -> list[str]:
    ratios = np.divide(row["certified"], np.maximum(row["observed"], 1e-12))
    return [
        row["method"],
        str(row["size"]),
        f"{np.median(row['certified']):.3f}",
        f"{np.median(row['observed']):.3f}",
        f"{ratios.min():.3f}",
    ]


def _marker(method: str) -> str:
    if method in _SAMPLED:
        return "o"
    if method in _OBLIVIOUS:
        return "s"
    return "^"


def _plot(path: Path, title: str, rows: list[dict]) -> None:
    figure = new_figure(8, 5.5)
    axes = figure.subplots()
    for method in dict.fromkeys(row["method"] for row in rows):
        own_rows = [row for row in rows if row["method"] == method]
        points = np.hstack([(row["observed"], row["certified"]) for row in own_rows])
        observed, certified = np.maximum(points, _SMALLEST_PLOTTED)
        axes.loglog(observed, certified, _marker(method), alpha=0.6, markersize=5, label=method)
    axes.axline((0.5, 0.5), (1, 1), color="black", linewidth=0.8, label="equal")
    axes.set(xlabel="distortion of the worst projection", ylabel="certified distortion")
    axes.set_title(title, parse_math=False)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    save_figure(figure, path)


if __name__ == "__main__":
    run_experiment(run)
