"""Sequences on which the estimate alone would pass a wrong result."""

import json
import warnings

import jax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from scipy.sparse.linalg import aslinearoperator

import lsketch
from lsketch import adaptive, solvers
from lsketch.cli import main
from tests.adaptive.sequences import KINDS, excesses, rotated, scattered_events, unstacked
from tests.reference import normal, rebuild, with_spectrum
from tests.routes import ROUTES_AND_FORMS, on_routes

TOLERANCE = 0.005


def check(values):
    assert values.mean() <= TOLERANCE
    assert values.max() <= 3 * TOLERANCE


@on_routes("previous", "sketch")
@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("kind", KINDS)
def test_zeros_blocks_and_jumps(route, kind, seed):
    matrices = [np.float32(a) for a in kind(np.random.default_rng(seed), 240, 160)]
    rank = [1, 3, 5, 10, 20][seed % 5]
    is_sparse = route == "previous" and seed % 4 == 3  # a sparse matrix is never sketched
    given = map(scipy.sparse.csr_array, matrices) if is_sparse else matrices
    check(excesses(matrices, lsketch.low_rank_each(jax.random.key(seed), given, rank=rank), rank))


@on_routes("previous")
@pytest.mark.parametrize(
    ("kind", "seed", "rank"),
    [
        pytest.param(rotated, 98, 10, id="a Ritz value falls"),
        pytest.param(scattered_events, 40, 1, id="a dropped triplet may overtake a kept one"),
    ],
)
def test_a_miss_of_which_there_is_only_one_sign(route, kind, seed, rank):
    matrices = np.float32(kind(np.random.default_rng(seed), 240, 160))
    results = lsketch.low_rank_each(jax.random.key(seed), matrices, rank=rank)
    assert excesses(matrices, results, rank).max() <= 2 * TOLERANCE


@pytest.mark.parametrize("kind", KINDS)
def test_zeros_blocks_and_jumps_under_jit(key, kind):
    stack = np.float32(kind(np.random.default_rng(0), 240, 160))
    update = jax.jit(adaptive.update)
    state, results = adaptive.init(key, stack[0], rank=5), []
    for a in stack:
        state, (factors, _) = update(state, a)
        results.append(factors)
    check(excesses(stack, results, 5))


@pytest.mark.parametrize("rank", [1, 3, 10])
def test_hourly_graphs_of_tweets_about_tennis(key, data_folder, rank):
    record = json.loads((data_folder / "twitter_tennis_rg17.json").read_bytes())
    graphs = [
        scipy.sparse.csr_array((np.float32(x["weights"]), np.array(x["edges"]).T), (1000, 1000))
        for x in (record[str(hour)] for hour in range(120))
    ]
    for a, (_, s, _) in zip(graphs, lsketch.low_rank_each(key, graphs, rank=rank), strict=True):
        rows, columns = map(np.unique, a.nonzero())
        true = np.linalg.svd(a[rows][:, columns].toarray().astype(float), compute_uv=False)
        error = np.sqrt((true**2).sum() - (np.float64(s) ** 2).sum())
        assert error <= (1 + 3 * TOLERANCE) * np.linalg.norm(true[rank:])


def test_a_dimmer_patch_on_other_rows(key):
    first, second = np.zeros((2, 600, 500), np.float32)
    first[:60, :60], second[300:360, 200:260] = normal(0, 60, 60), 0.01 * normal(1, 60, 60)
    matrices = [scipy.sparse.csr_array(a) for a in (first, first, first, second)]
    check(excesses(matrices, lsketch.low_rank_each(key, matrices, rank=5), 5))


def test_no_two_draws_see_a_direction_alike(key):
    state = adaptive.init(key, np.ones((200, 300), np.float32), rank=4)
    draws = np.hstack([state.draw(turn, (300, 8)) for turn in range(6)])
    assert np.abs(np.corrcoef(draws.T) - np.eye(48)).max() < 0.3
    sums = draws.sum(axis=0).reshape(6, 8)  # what a constant direction sees
    assert np.abs(sums[1:] - sums[:-1]).mean() > 10


NEAR_THE_ROUNDING = {
    "a column": lambda seed: normal(seed, 400, 300) * np.float32([1e7] + [1] * 299),
    "a mean": lambda seed: normal(seed, 400, 300) + np.float32(1e6),
}


def true_excess(a, factors):
    best = np.linalg.norm(np.linalg.svd(np.float64(a), compute_uv=False)[len(factors[1]) :])
    return np.linalg.norm(a - rebuild(factors)) / best - 1


@ROUTES_AND_FORMS
@pytest.mark.parametrize("name", NEAR_THE_ROUNDING)
def test_an_error_near_the_rounding_is_solved_in_double_precision(key, route, name, form):
    matrices = [NEAR_THE_ROUNDING[name](seed) for seed in range(3)]
    results = lsketch.low_rank_each(key, map(form, matrices), rank=5, tolerance=0.01)
    for a, factors in zip(matrices, results, strict=True):
        assert factors.s.dtype == np.float32
        assert true_excess(a, factors) <= 0.015


@pytest.mark.parametrize("scale", [1e6, 1e7, 1e8, 1e9, 1e12])
@pytest.mark.parametrize("width", [12, 300])
@pytest.mark.parametrize("orient", [np.asarray, np.transpose])
def test_what_float32_factors_cannot_hold_is_marked(key, scale, width, orient):
    a = orient(normal(0, 400, width) * np.float32([scale] + [1] * (width - 1)))
    results = lsketch.low_rank_each(key, [a], rank=5)
    with warnings.catch_warnings(record=True, action="always") as seen:
        excess = true_excess(a, next(results))
    assert excess <= max(1.5 * results.estimates[0], 2 * TOLERANCE)
    assert len(seen) == (results.estimates[0] > TOLERANCE)
    assert seen or scale < 1e9


@pytest.mark.parametrize("name", NEAR_THE_ROUNDING)
def test_where_there_is_no_double_precision_the_estimate_is_large(key, name):
    a = NEAR_THE_ROUNDING[name](0)
    _, (_, report) = jax.jit(adaptive.update)(adaptive.init(key, a, rank=5), a)
    _, estimate = solvers.low_rank_with_estimate(key, lsketch.count_sketch(key, 20, 400), a, rank=5)
    assert min(report.excess, estimate.excess) > 10 * TOLERANCE


@pytest.mark.slow
def test_the_means_of_a_long_sparse_matrix(key):
    n, rng = 2_000_000, np.random.default_rng(0)
    places = np.arange(n), rng.choice(40, n, p=[0.45, 0.45] + [0.1 / 38] * 38)
    a = scipy.sparse.csr_array((np.full(n, 0.7, np.float32), places))
    mean = np.ones(n) @ a / n
    values = np.linalg.eigvalsh((a.T.astype(float) @ a).toarray() - n * np.outer(mean, mean))
    sketch = lsketch.count_sketch(key, 40, n)

    def solve(sketch, a):
        return lsketch.low_rank(sketch, a, rank=2, power_iterations=1, center=True)

    on_the_host = [next(lsketch.low_rank_each(key, [a], rank=2, center=True)), solve(sketch, a)]
    for factors in [*on_the_host, jax.jit(solve)(sketch, BCOO.from_scipy_sparse(a))]:
        np.testing.assert_allclose(factors.mean, mean, rtol=1e-5)
        np.testing.assert_allclose(factors.s**2, values[:-3:-1], rtol=1e-3)


@pytest.mark.parametrize("noise", [1, 1e-2, 1e-3, 1e-4, 1e-5])
def test_the_stored_error_is_the_true_one(route, noise, tmp_path, capsys):
    left = normal(0, 300, 5)
    stack = np.stack([left @ normal(i, 5, 200) + noise * normal(i + 9, 300, 200) for i in range(8)])
    np.save(tmp_path / "a.npy", stack)
    assert (
        main(["factor", f"{tmp_path}/a.npy", "--rank=5", f"--out={tmp_path}/f.npz", "--json"]) == 0
    )
    with np.load(tmp_path / "f.npz") as file:
        rebuilt = list(map(rebuild, unstacked([file[name] for name in ("u", "s", "vt")])))
        errors = np.linalg.norm(stack - rebuilt, axis=(1, 2))
        np.testing.assert_allclose(file["error"], errors, rtol=0.005)
    facts, shares = json.loads(capsys.readouterr().out), errors / np.linalg.norm(stack, axis=(1, 2))
    assert facts["mean_relative_error"] == pytest.approx(shares.mean(), rel=0.005)
    assert facts["worst_relative_error"] == pytest.approx(shares.max(), rel=0.005)


@pytest.mark.parametrize("ratio", [0.9, 0.3, 0.1, 0.01, 1e-3])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("height", [500, 5000])
@pytest.mark.filterwarnings("ignore:Matrix 0 misses")  # the steepest lie below the rounding
@on_routes("gram")
def test_the_gram_matrix_gives_way_where_squaring_would_cost_accuracy(
    key, route, ratio, dtype, height
):
    a = with_spectrum(0, height, 60, ratio ** np.arange(60), dtype)
    with jax.enable_x64(dtype == np.float64):
        (factors,) = lsketch.low_rank_each(key, [a], rank=4)
    check(excesses([a], [factors], 4))
    true = np.linalg.svd(np.float64(a), compute_uv=False)[:4]
    np.testing.assert_allclose(
        factors.s, true, rtol=1e-4 if dtype == np.float32 else 1e-7, atol=10 * np.finfo(dtype).eps
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("true_rank", [1, 3, 10])
def test_whole_numbers_of_low_rank_raise_no_false_alarm(key, route, dtype, true_rank):
    rng = np.random.default_rng(0)
    stack = [
        dtype(rng.integers(256, size=(600, true_rank)).take(rng.integers(true_rank, size=60), 1))
        for _ in range(8)
    ]
    with jax.enable_x64(dtype == np.float64):
        check(excesses(stack, lsketch.low_rank_each(key, stack, rank=10), 10))


@on_routes("gram", "previous")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, aslinearoperator])
def test_equal_rows_raise_no_false_alarm(key, route, form, dtype):
    with jax.enable_x64(dtype == np.float64):
        (factors,) = lsketch.low_rank_each(
            key, [form(np.full((400, 300), 0.1, dtype))], rank=5, center=True
        )
    assert np.asarray(factors.s)[0] < 1e-12
    np.testing.assert_allclose(factors.mean, 0.1, rtol=1e-6)


@on_routes("gram", "previous")
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, aslinearoperator])
def test_entries_whose_squares_overflow(key, route, form, x64):
    a = normal(0, 121, 60, dtype=float)
    (factors,) = lsketch.low_rank_each(key, [form(1e160 * a)], rank=5)
    check(excesses([a], [factors._replace(s=factors.s / 1e160)], 5))
