"""The program `lra` from the command line, its splits, and the errors of the default sketches."""

import itertools
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import lsketch
from configs import lra_bottle, lra_bunny, lra_pines
from experiments.common import methods
from experiments.common.data import load_split
from experiments.common.errors import HeldOut
from experiments.lra import plots
from experiments.lra import program as lra
from tests.cli.pictures import colours_at, pixels, record_figures
from tests.reference import algorithm_1, dense, truncate
from tests.videos import moving_frames

ROOT = Path(__file__).parents[2]


def run_lra(*flags):
    command = [sys.executable, "-m", "experiments.lra", "--config=configs/lra_bunny.py", *flags]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)


def scaled_excess(sketch, a):
    """The absolute excess at rank 2, with the top singular value scaled to 100."""
    a = a * (100 / np.linalg.norm(a, 2))
    return np.linalg.norm(a - algorithm_1(sketch, a, 2)) - np.linalg.norm(a - truncate(a, 2))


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

    sketch = dense(lsketch.load(workdir / "search.npz"))
    errors = [scaled_excess(sketch, frame.reshape(24, -1).T) for frame in moving_frames(15)[4::5]]
    assert rows["search"]["errors"][0] == pytest.approx(np.mean(errors), rel=1e-3)

    # The next test checks what these functions draw.
    times = {name: (row["solve_seconds"], row["errors"]) for name, row in rows.items()}
    plots.error_against_time(tmp_path / "error_vs_time.png", "title", {"": times})
    ours = ("random", "search", "cluster", "wide_random", "neighbour_means")
    plots.positions(
        tmp_path / "positions.png", {x: lsketch.load(workdir / f"{x}.npz") for x in ours}
    )
    for name, below_title in ("error_vs_time.png", 40), ("positions.png", 0):
        drawn, expected = (pixels(x / name)[below_title:] for x in (workdir, tmp_path))
        assert (drawn != expected).mean() < 1e-3
    shown = {tuple(colour) for colour in pixels(workdir / "rebuilt.png").reshape(-1, 3).tolist()}
    frame = moving_frames(15)[9].reshape(-1, 3)
    near = np.array(list(itertools.product((0, 1), repeat=3)))  # the way to floats may round down
    assert all(shown & set(map(tuple, (colour - near).tolist())) for colour in frame)


def test_the_pictures_of_lra_show_its_results(config, tmp_path, monkeypatch):
    figures = record_figures(monkeypatch)
    config.methods, config.trials = ("random",), 2
    rows = lra.run(config, tmp_path / "out")
    by_size, _as_pdf, by_time, rebuilt, positions = figures
    sketches = [dense(lsketch.load(tmp_path / "out" / name)) for name in rows[0].sketches]
    held_out = [frame.reshape(24, -1).T.astype(float) for frame in moving_frames(15)[4::5]]
    errors = [np.mean([scaled_excess(sketch, a) for a in held_out]) for sketch in sketches]

    point, _, _ = by_size.axes[0].containers[0]
    np.testing.assert_allclose(point.get_xydata(), [[4, np.mean(errors)]], rtol=1e-3)
    point, _, (bar,) = by_time.axes[0].containers[0]
    milliseconds = 1e3 * rows[0].solve_seconds
    np.testing.assert_allclose(point.get_xydata(), [[milliseconds, np.mean(errors)]], rtol=1e-3)
    np.testing.assert_allclose(bar.get_segments()[0][:, 1], sorted(errors), rtol=1e-3)

    a = held_out[1]
    matrices = a, algorithm_1(sketches[0], a, 2), truncate(a, 2)
    frames = [matrix.T.reshape(24, 32, 3) for matrix in matrices]
    y, x = np.indices((24, 32))
    for axes, frame in zip(rebuilt.axes, frames, strict=False):
        shown = colours_at(tmp_path / "out/rebuilt.png", axes, x, y).reshape(frame.shape)
        np.testing.assert_allclose(shown, frame.clip(0, 255), atol=1.1)
    distance = abs(frames[1] - frames[2]).mean(axis=2)
    np.testing.assert_allclose(rebuilt.axes[3].images[0].get_array(), distance, atol=0.01)

    (dots,) = positions.axes[0].collections
    columns, buckets = np.asarray(dots.get_offsets(), int).T
    drawn = np.zeros_like(sketches[0])
    drawn[buckets, columns] = dots.get_array()
    assert sorted(drawn.tolist()) == sorted(sketches[0].tolist())  # buckets are shown in any order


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
