"""The program `lra` from the command line, its splits, and the errors of the default sketches."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import lsketch
from configs import lra_bottle, lra_bunny, lra_pines
from experiments.common import methods
from experiments.common.data import load_split
from experiments.common.errors import HeldOut
from tests.reference import algorithm_1, dense, truncate
from tests.videos import moving_frames

ROOT = Path(__file__).parents[2]


def run_lra(*flags):
    command = [sys.executable, "-m", "experiments.lra", "--config=configs/lra_bunny.py", *flags]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)


@pytest.mark.slow
def test_lra_from_the_command_line(config, tmp_path):
    workdir = tmp_path / "new" / "folder"
    done = run_lra(
        f"--config.data.path={config.data.path}",
        "--config.methods=('random', 'search', 'cluster', 'wide_random', 'neighbour_means')",
        *("--config.rank=2", "--config.size=4", "--config.trials=2", "--config.learn.sweeps=5"),
        f"--workdir={workdir}",
    )
    assert done.returncode == 0, done.stderr
    results = json.loads((workdir / "results.json").read_text())
    rows = {row["method"]: row for row in results["rows"]}
    assert [name for name in rows if name not in done.stdout] == []
    assert set(rows) > {"search", "randomized_svd, defaults"}
    assert results["config"]["rank"] == 2
    assert "jax" in results["versions"]

    sketch, errors = dense(lsketch.load(workdir / "search.npz")), []
    for frame in moving_frames(15)[4::5]:
        a = frame.reshape(24, -1).T.astype(float)
        a *= 100 / np.linalg.norm(a, 2)
        errors.append(
            np.linalg.norm(a - algorithm_1(sketch, a, 2)) - np.linalg.norm(a - truncate(a, 2))
        )
    assert rows["search"]["errors"][0] == pytest.approx(np.mean(errors), rel=1e-3)
    for picture in ("error_vs_time", "rebuilt", "positions"):
        with Image.open(workdir / f"{picture}.png") as image:
            assert np.std(image) > 0


@pytest.mark.slow
def test_a_mistake_ends_in_one_line(tmp_path):
    done = run_lra("--config.rank=41", f"--workdir={tmp_path}")
    assert done.returncode == 1
    assert done.stderr.splitlines()[-1].startswith("Error: rank 41 is above the sketch's size")
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(("split", "held"), [("interleaved", [4, 9, 14]), ("future", [12, 13, 14])])
def test_splits(config, split, held):
    config.data.split = split
    matrices = moving_frames(15).reshape(15, 24, -1).transpose(0, 2, 1)
    training, held_out = load_split(config.data)
    np.testing.assert_array_equal(held_out, matrices[held])
    np.testing.assert_array_equal(training, np.delete(matrices, held, axis=0))


def error_with_defaults(config, key):
    training, originals = load_split(config.data)
    sketch = lsketch.learn_low_rank(key, training, rank=config.rank, size=config.size)
    held_out = HeldOut(originals, config.rank)
    return held_out.mean_error(lambda a: lsketch.low_rank(sketch, a, rank=config.rank))


@pytest.mark.slow
@pytest.mark.parametrize(("module", "limit"), [(lra_bunny, 0.06), (lra_pines, 0.051)])
def test_error_on_the_examples(key, module, limit):
    assert error_with_defaults(module.get_config(), key) <= limit


@pytest.mark.slow
def test_error_on_bottle(key, data_folder):
    config = lra_bottle.get_config()
    config.data.path = str(data_folder / "bottle-detection.mp4")
    assert error_with_defaults(config, key) <= 0.041


@pytest.mark.slow
@pytest.mark.parametrize(("two_sided", "limit"), [(False, 0.027), (True, 0.01)])
def test_the_clustered_sketch_on_future_frames(key, two_sided, limit):
    config = lra_bunny.get_config()
    config.data.split, config.two_sided = "future", two_sided
    training, originals = load_split(config.data)
    solve = methods.solver_of(
        "cluster", methods.make_base(key, "cluster", training, config), 0, config
    )
    assert HeldOut(originals[::5], config.rank).mean_error(solve) <= limit
