import functools
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from ml_collections import ConfigDict
from PIL import Image

import lsketch
from configs import lra_bottle, lra_bunny, lra_pines
from experiments.bench import each as bench_each
from experiments.bench import program as bench
from experiments.common import methods
from experiments.common.data import HeldOut, load_split
from experiments.common.svd_peers import RandomizedSVD, settings_within
from experiments.common.timing import Comparison
from tests.reference import algorithm_1, dense, truncate, with_spectrum
from tests.videos import moving_frames, write_video

ROOT = Path(__file__).parents[2]


@pytest.fixture
def config(tmp_path):
    config = lra_bunny.get_config()
    config.data.path = str(write_video(tmp_path / r"cost $\x$.mkv", moving_frames(15)))
    config.rank, config.size = 2, 4
    return config


def run_lra(*flags):
    command = [sys.executable, "-m", "experiments.lra", "--config=configs/lra_bunny.py", *flags]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)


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


def test_a_mistake_ends_in_one_line(tmp_path):
    done = run_lra("--config.rank=41", f"--workdir={tmp_path}")
    assert done.returncode == 1
    assert done.stderr.splitlines()[-1].startswith("Error: rank 41 is above the sketch's size")
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("parts", "targets"),
    [
        (["command", "tolerance"], [4, 1]),
        (["engine"], [1] * 5),
        (["each", "wide"], [5, 1.3, 1.3, 1, 1]),
        (["learn"], [1, 1]),
        (["apply", "solve"], [1, 1.5, 1, 6, 4, 1, 2] * 2 + [1] * 7),
        (["least_squares", "stream"], [2, 4]),
        (["l1", "dask"], [20]),
        (["two_sided"], [1.7]),
        (["stack"], []),
        (["estimators"], [2, 1, 5]),
        (["svd", "loops"], [1.8, 6 / 7, 2, 10, 1.3, 1]),
    ],
)
def test_bench_runs_every_comparison(parts, targets, config, tmp_path, monkeypatch):
    # Timing has its own test. Here a sketch with no training saves compiling at four shapes.
    random = functools.partial(lsketch.learn_low_rank, method="random")
    monkeypatch.setattr(bench_each, "_EXTRA_VECTORS", (4,))
    monkeypatch.setattr(lsketch, "learn_low_rank", random)
    table = ConfigDict({"name": "spikes_and_ones", "rows": 40, "path": ""})
    inputs = bench.Inputs(
        data=tmp_path,
        many_frames=6,
        tall=(600, 5),
        streams=((600, 60),),
        l1=table,
        # A block of these frames is tiny, so the stack gets only the fewest that it takes.
        times_the_memory=1e-5 if "stack" in parts else 0.03,
        patches=200,
        side=4,
        mapped=(200, 50),
        planted=80,
        patch_shape=(3, 4),  # so few columns that the first randomised setting is exact
    )
    comparisons = bench.run(config, inputs, parts, 1, tmp_path)
    assert [comparison.target for comparison in comparisons if comparison.target] == targets
    results = json.loads((tmp_path / "results.json").read_text())
    assert len(results["rows"]) == len(comparisons)
    verdicts = [row["target"] for row in results["excesses"]]
    assert verdicts == (["met"] * 4 if "tolerance" in parts else [])
    if "dask" in parts:
        assert results["dask"]["singular_value_error"] < 0.02
    if "stack" in parts:
        assert results["dask"]["stack_matrices"] == 96
        assert results["dask"]["stack_mean_excess"] <= 0.005
        assert results["dask"]["stack_restarted_workers"] >= 1


def test_an_interrupted_bench_keeps_what_it_has_measured(config, tmp_path, monkeypatch, capsys):
    def interrupt(*_):
        raise KeyboardInterrupt

    row = Comparison("the first part", 1.0, "its peer", 2.0)
    monkeypatch.setattr(bench, "compare_least_squares", lambda *_: row)
    monkeypatch.setattr(bench, "compare_streams", interrupt)
    with pytest.raises(KeyboardInterrupt):
        bench.run(config, bench.Inputs(), ["least_squares", "stream"], 1, tmp_path)
    assert "the first part" in capsys.readouterr().out
    results = json.loads((tmp_path / "results.json").read_text())
    assert [row["case"] for row in results["rows"]] == ["the first part"]


def test_peer_settings_are_just_accurate_enough():
    held_out = HeldOut([with_spectrum(0, 80, 40, 0.8 ** np.arange(40))], rank=4)
    settings = settings_within(0.05, held_out, rank=4)
    assert {setting.n_iter for setting in settings} >= {0, 1, 2}
    for setting in settings:
        assert setting.error(held_out) <= 0.05
        if setting.n_oversamples:
            cheaper = RandomizedSVD(**vars(setting) | {"n_oversamples": setting.n_oversamples - 1})
            assert cheaper.error(held_out) > 0.05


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


@pytest.mark.parametrize(("module", "limit"), [(lra_bunny, 0.06), (lra_pines, 0.051)])
def test_error_on_the_examples(key, module, limit):
    assert error_with_defaults(module.get_config(), key) <= limit


def test_error_on_bottle(key, data_folder):
    config = lra_bottle.get_config()
    config.data.path = str(data_folder / "bottle-detection.mp4")
    assert error_with_defaults(config, key) <= 0.041


@pytest.mark.parametrize(("two_sided", "limit"), [(False, 0.027), (True, 0.01)])
def test_the_clustered_sketch_on_future_frames(key, two_sided, limit):
    config = lra_bunny.get_config()
    config.data.split, config.two_sided = "future", two_sided
    training, originals = load_split(config.data)
    solve = methods.solver_of(
        "cluster", methods.make_base(key, "cluster", training, config), 0, config
    )
    assert HeldOut(originals[::5], config.rank).mean_error(solve) <= limit
