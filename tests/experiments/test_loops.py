"""Each experiment's real loop, on small data."""

import importlib
import json
import pkgutil

import numpy as np
import pytest

import configs
from experiments import css, ihs, kmeans, mrr, pcp, streaming
from experiments.common import methods
from experiments.common.data import load_split
from experiments.lra import program as lra
from tests.reference import normal
from tests.videos import moving_frames, write_video


def config_of(name, **changes):
    config = importlib.import_module(f"configs.{name}").get_config()
    config.update_from_flattened_dict({key.replace("__", "."): v for key, v in changes.items()})
    return config


@pytest.fixture
def video(tmp_path):
    return str(write_video(tmp_path / "clip.mkv", moving_frames(15)))


@pytest.fixture
def table(tmp_path):
    levels = np.exp(1.5 * normal(0, 60, 1))
    np.save(tmp_path / "table.npy", levels * (1 + 0.3 * normal(1, 60, 60)))
    return str(tmp_path / "table.npy")


def test_every_config_loads_and_names_known_methods():
    for module in pkgutil.iter_modules(configs.__path__):
        if module.name == "reading":
            continue
        config = config_of(module.name)
        assert config.data.name
        if module.name.startswith(("lra", "kmeans")):
            methods.check_methods(config)


@pytest.mark.parametrize(
    ("name", "chosen"),
    [
        ("lra_two_sided", ("random", "exact_svd")),
        ("lra_two_sided", ("wide_random", "cluster", "neighbour_means")),
        ("lra_few_shot", ("random", "1shot_inner_product+few_shot_sgd")),
        ("lra_shift", ("random", "random+mixed", "random+approx_check")),
    ],
)
def test_lra_variants(name, chosen, video, tmp_path):
    config = config_of(
        name, data__path=video, data__stride=1, rank=2, size=4, trials=1, methods=chosen
    )
    if "shift" in config:
        config.shift.path = str(write_video(tmp_path / "other.mkv", moving_frames(10)[:, ::-1]))
    random, better, *_ = lra.run(config, tmp_path)
    assert 0 <= better.errors[0] < random.errors[0]


def test_kmeans(video, tmp_path):
    options = {"rank": 3, "size": 12, "clusters": 3, "trials": 1, "methods": ("random+mixed",)}
    _, ours = kmeans.run(config_of("kmeans_bunny", data__path=video, **options), tmp_path)
    assert ours["relative_costs"][0] == pytest.approx(1, abs=0.1)


def test_mrr(table, tmp_path):
    options = {
        "data__window": 4,
        "size": 12,
        "trials": 1,
        "methods": ("random", "auto+approx_check"),
    }
    random, learned = mrr.run(config_of("mrr_electricity", data__path=table, **options), tmp_path)
    assert 0 <= learned["relative_excess"][0] < random["relative_excess"][0]


@pytest.mark.parametrize("problem", ihs.PROBLEMS)
def test_ihs(problem, table, tmp_path):
    options = {"data__window": 5, "rows_per_column": (7,), "methods": ("count_sketch", "auto")}
    config = config_of(f"ihs_{problem}", data__path=table, **options)
    config.data.responses = 2 if problem == "nuclear" else 1
    random, learned = ihs.run(config, tmp_path)
    assert learned["error_factor"] < random["error_factor"]
    assert learned["not_converged"] == 0


def test_streaming(tmp_path):
    config = config_of("streaming_adversarial", data__rows=600, sizes=(12,), trials=1)
    errors = {row["method"]: row["covariance"] for row in streaming.run(config, tmp_path)}
    assert set(errors) == set(streaming.METHODS)
    assert errors["isvd"] > 3 * errors["lazy_fd"]
    assert len(json.loads((tmp_path / "results.json").read_text())["rows"]) == len(errors)


def test_pcp(video, tmp_path):
    for row in pcp.run(config_of("pcp_pines", data__path=video, rank=2, sizes=(6,)), tmp_path):
        assert (np.array(row["certified"]) >= np.array(row["observed"]) - 1e-5).all()


def test_css(tmp_path):
    config = config_of("css_synthetic", data__rows=200, trials=1)
    errors = {row["method"]: row["errors"][0] for row in css.run(config, tmp_path)}
    assert set(errors) == set(css.METHODS)
    assert errors["greedy+swaps"] < 0.2 * min(errors["svd"], errors["uniform"])


def test_any_file_is_read_with_the_readers_options(tmp_path):
    np.savez(tmp_path / "two.npz", x=(cube := normal(0, 6, 4, 10)), y=cube[0])
    config = config_of("lra_pines", data__path=str(tmp_path / "two.npz"))
    with pytest.raises(ValueError, match=r"--config\.data\.read\.variable='x'"):
        load_split(config.data)
    config.data.read.update(variable="x", axis=2)
    np.testing.assert_array_equal(load_split(config.data)[1], [cube[..., 4], cube[..., 9]])
