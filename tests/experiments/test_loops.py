"""Each experiment's real loop, on small data."""

import json
import pkgutil
from pathlib import Path

import numpy as np
import pytest

import configs
import lsketch
from experiments import css, drift, ihs, kmeans, mrr, pcp, streaming, subproblems
from experiments.common import methods
from experiments.common.command import MAIN_CONFIGS
from experiments.common.data import load_matrix, load_split, load_systems
from experiments.common.help import fields_of, meaning_of
from experiments.lra import program as lra
from tests.experiments.runs import config_of, read_table
from tests.reference import dense, normal
from tests.videos import moving_frames, write_video

pytestmark = pytest.mark.slow


@pytest.fixture
def video(tmp_path):
    return str(write_video(tmp_path / "clip.mkv", moving_frames(15)))


@pytest.fixture
def table(tmp_path):
    levels = np.exp(1.5 * normal(0, 60, 1))
    np.save(tmp_path / "table.npy", levels * (1 + 0.3 * normal(1, 60, 60)))
    return str(tmp_path / "table.npy")


def test_every_config_loads_and_is_explained():
    guide = Path(__file__).parents[2] / "docs/guide"
    manual = (guide / "experiments.md").read_text() + (guide / "reproducing.md").read_text()
    for module in pkgutil.iter_modules(configs.__path__):
        if module.name in ("reading", "parts"):
            continue
        config = config_of(module.name)
        program = module.name.partition("_")[0]
        assert set(config) >= set(config_of(MAIN_CONFIGS[program]))
        assert [name for name, _ in fields_of(config) if not meaning_of(name)] == []
        assert all(len(np.atleast_1d(entry)) == len(config.sweep_over) for entry in config.sweep)
        assert f"`{module.name}`" in manual
        if program == "lra":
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
    options = {"size": 12, "clusters": 3, "trials": 2, "methods": ("random+mixed",)}
    _, ours = kmeans.run(config_of("kmeans_bunny", data__path=video, **options), tmp_path)
    assert ours["relative_costs"][0] == pytest.approx(1, abs=0.1)
    assert ours["rank"] == 3
    first, second = (dense(lsketch.load(tmp_path / name)) for name in ours["sketches"])
    assert (first != second).any()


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
    config = config_of(f"ihs_{problem}", data__path=table, trials=1, **options)
    config.data.responses = 2 if problem == "nuclear" else 1
    random, learned = ihs.run(config, tmp_path)
    assert learned["error_factor"] < random["error_factor"]
    assert learned["not_converged"] == 0
    errors = random["mean_errors"]
    assert random["rate"] == pytest.approx((errors[7] / errors[1]) ** (1 / 7))
    assert learned["rate_over_baseline"] == pytest.approx(learned["rate"] / random["rate"])


def test_streaming(tmp_path):
    config = config_of("streaming_adversarial", data__rows=600, sizes=(12,), trials=1)
    errors = {row["method"]: row["covariance"] for row in streaming.run(config, tmp_path)}
    assert set(errors) == set(streaming.METHODS)
    assert errors["isvd"] > 3 * errors["lazy_fd"]
    assert len(json.loads((tmp_path / "results.json").read_text())["rows"]) == len(errors)


def test_pcp(video, tmp_path):
    for row in pcp.run(
        config_of("pcp_pines", data__path=video, rank=2, sizes=(6,), trials=1), tmp_path
    ):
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


def test_matching_and_the_guard_rescue_shuffled_rows(tmp_path):
    stack = normal(0, 25, 120, 5)
    stack[:, :4, :4] += 100 * np.eye(4)  # four rows hold nearly all the leverage
    np.save(tmp_path / "systems.npy", stack)
    chosen = ("heavy_rows", "heavy_rows+guard", "matched_rows")
    options = {"methods": chosen, "rows_per_column": (4,), "learn__steps": 0, "timing": False}
    config = config_of("ihs_guarded", data__path=str(tmp_path / "systems.npy"), **options)
    config.problem, config.trials = "unconstrained", 1
    rows = {(row["method"], row["permute_rows"]): row for row in ihs.run(config, tmp_path)}
    factors = {name: row["error_factor"] for name, row in rows.items()}
    assert factors["heavy_rows", False] < 1e-3
    assert factors["matched_rows", True] < 1e-3
    assert rows["heavy_rows", True]["rate"] > 10 * rows["matched_rows", True]["rate"]
    assert rows["heavy_rows+guard", True]["rate"] < rows["heavy_rows", True]["rate"]
    assert rows["heavy_rows+guard", True]["fallback_share"] > 0


def test_a_step_size_sets_the_rate_of_gradient_descent(table, tmp_path):
    """With a sketch that loses nothing, a step of length t shrinks the error by (1 - t)^2."""
    lsketch.save(tmp_path / "all.npz", lsketch.DenseSketch(np.eye(60, dtype=np.float32)))
    options = {"steps": 7, "errors_after": (1, 7), "sweep": (0.5, 0.1), "rows_per_column": (15,)}
    config = config_of("ihs_step_sizes", data__path=table, data__window=5, timing=False, **options)
    config.methods = (str(tmp_path / "all.npz"),)
    for row in ihs.run(config, tmp_path):
        shrinking = row["error_after_7"] / row["error_after_1"]
        assert shrinking == pytest.approx((1 - row["step_size"]) ** 12, rel=1e-6)


def test_the_subproblems_steps_are_those_of_fast_regression(key, x64):
    a, b = normal(0, 200, 4).astype(float), normal(1, 200, 1).astype(float)
    sketch = lsketch.count_sketch(key, 100, 200)
    preconditioner = np.asarray(lsketch.solvers.preconditioner(sketch, a))
    y = -a.T @ b[:, 0]
    x = lsketch.solvers.fast_regression(sketch, a, y, steps=3, step_size=0.2, tolerance=0).x
    errors = subproblems.errors_of_rounds(a, b, [preconditioner], [0.2] * 3)
    assert errors[0, -1] == pytest.approx(np.linalg.norm(a.T @ a @ x - y) / np.linalg.norm(y))


def test_subproblems(table, tmp_path):
    options = {"data__window": 5, "rows_per_column": (7,), "methods": ("gaussian",)}
    rows = subproblems.run(
        config_of("subproblems_electricity", data__path=table, **options), tmp_path
    )
    first_round = [row for row in rows if row["round"] == 1]
    last = {row["later_step_size"]: row["error"] for row in first_round if row["step"] == 3}
    assert len(read_table(tmp_path)) == 2 * 3 * 3
    assert last[0.2] < last[1.0]


def test_drift_singles_out_a_matrix_whose_rows_have_moved(tmp_path):
    stack = 0.01 * normal(0, 10, 30, 8)
    stack[:, :2, :2] += np.eye(2)
    stack[9] = stack[9, ::-1]
    np.save(tmp_path / "stack.npy", stack)
    config = config_of("drift_bunny", data__path=str(tmp_path / "stack.npy"), rank=2)
    like, unlike = drift.run(config, tmp_path)
    assert like["drift"] < 0.3 < 0.5 < unlike["drift"]


def test_streaming_sweeps_alpha_and_the_signal(tmp_path):
    sweep = ((5, 0.2), (5, 1.0), (20, 1.0))
    options = {"data__rows": 300, "sizes": (12,), "methods": ("fd", "alpha_fd"), "timing": False}
    config = config_of("streaming_signal", sweep=sweep, **options)
    rows = streaming.run(config, tmp_path)
    errors = {(row["method"], row["signal"], row["alpha"]): row["covariance"] for row in rows}
    assert len(rows) == 5
    assert errors["alpha_fd", 5, 1.0] == pytest.approx(errors["fd", 5, None], rel=1e-3)
    assert errors["alpha_fd", 5, 0.2] < errors["fd", 5, None]
    config.data.generator.signal = 20
    a, b = load_matrix(config.data, 0), np.load(tmp_path / rows[-1]["sketches"][0])
    expected = np.linalg.norm(a.T @ a - b.T @ b, 2) / (a**2).sum()
    assert rows[-1]["covariance"] == pytest.approx(expected, rel=1e-3)


def test_css_sweeps_the_papers_settings(tmp_path):
    np.save(tmp_path / "a.npy", normal(0, 20, 60))
    options = {"data__path": str(tmp_path / "a.npy"), "servers": 2, "trials": 1, "timing": False}
    config = config_of("css_settings", sweep=((3, 6, 8, 1), (3, 6, 8, 9)), **options)
    rows = css.run(config, tmp_path)
    assert [row["method"] for row in rows] == ["svd", "regular", "greedy", "regular"]
    # A server gets a key and 3 columns, and sends 8 with their sketches, numbers and weights.
    assert {row["words"] for row in rows[1:]} == {2 * (2 + 3 * 20 + 8 * (20 + 6 + 2))}
    assert rows[1]["columns"] != rows[3]["columns"]


@pytest.mark.parametrize("name", ["lra_spiked", "lra_zipfian"])
def test_generated_collections_keep_their_heavy_rows(name):
    training, held_out = load_split(config_of(name).data)
    norms = [np.linalg.norm(a, axis=1) for a in (training[0], held_out[-1])]
    np.testing.assert_allclose(*norms, rtol=1e-3)
    assert norms[0].max() > 10 * norms[0].min()


@pytest.mark.parametrize(("columns", "b"), [((), [59]), ((0, -2), [0, 58])])
def test_a_stack_is_a_stack_of_systems_whatever_the_config(columns, b, tmp_path, capsys):
    np.save(tmp_path / "stack.npy", stack := normal(0, 20, 100, 60))
    config = config_of("mrr_electricity", data__path=str(tmp_path / "stack.npy"))
    config.data.b_columns = columns
    training, held_out = load_systems(config.data)
    assert (len(training), len(held_out)) == (16, 4)
    np.testing.assert_array_equal(training[0][0], np.delete(stack[0], b, axis=1))
    np.testing.assert_array_equal(training[0][1], stack[0][:, b])
    assert f"A is 100 x {60 - len(b)}" in capsys.readouterr().err


def test_a_users_file_is_not_prepared_like_the_configs_own_data(tmp_path):
    np.save(tmp_path / "mine.npy", stack := np.abs(normal(0, 5, 6, 4)))
    path = str(tmp_path / "mine.npy")
    for name in ("lra_mail", "lra_tennis"):
        np.testing.assert_array_equal(
            load_split(config_of(name, data__path=path).data)[1], stack[4:]
        )
    data = config_of("streaming_mail", data__path=path).data
    np.testing.assert_allclose(load_matrix(data, 0), np.vstack(stack), rtol=1e-6)
    data.prepare_as = "mail"
    np.testing.assert_allclose(np.linalg.norm(load_matrix(data, 0).toarray(), axis=1), 1, rtol=1e-5)
