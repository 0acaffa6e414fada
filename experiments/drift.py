"""The drift of each held-out matrix from the training set: Figure A.1 of Li et al.

The drift is `leverage_drift`, the distance between two matrices' ridge leverage scores.

python -m experiments.drift --config=configs/drift_bunny.py [--config.sweep="(10, 20)"]
"""

import functools
from pathlib import Path

from ml_collections import ConfigDict

from experiments.common.command import run_experiment
from experiments.common.data import load_split, mean_matrix, thinned, title_of
from experiments.common.figures import curves
from experiments.common.run import Launch, open_run, with_plain_values
from experiments.common.sweep import Point, grid, points_of
from lsketch.core.checks import check_count, check_rank
from lsketch.metrics import leverage_drift

_METHOD = "ridge_leverage"


def run(config: ConfigDict, workdir: Path, launch: Launch | None = None) -> list[dict]:
    """Runs the experiment, prints its table, and writes results and a picture."""
    config = with_plain_values(config)
    ranks = points_of(config, [{"rank": config.rank}])
    training, held_out = load_split(config.data)
    for point in ranks:
        check_rank(point["rank"], size=point["rank"], shape=training[0].shape)
    numbers = thinned(range(len(held_out)), check_count("matrices", config.matrices))
    mean = functools.cache(lambda: mean_matrix(training))  # their Algorithm 4 learns from this

    def trial(method: str, point: Point, seed: int) -> dict:
        return {"drift": leverage_drift(mean(), held_out[point["matrix"]], rank=point["rank"])}

    with open_run("drift", config, workdir, training + held_out, launch) as this_run:
        points = [point | {"matrix": number} for point in ranks for number in numbers]
        cells = grid(points, [_METHOD], [0])
        this_run.measure(cells, trial)
        rows = [cell.label() | cell.trials[0] for cell in cells]
        title = title_of(config.data, training[0])
        this_run.report(f"{title}; from the mean of {len(training)} matrices", rows, ["drift"], [])
        this_run.figure("drift", curves(title, {"": rows}, "matrix", ["drift"], this_run.settings))
    return rows


if __name__ == "__main__":
    run_experiment("drift", run)
