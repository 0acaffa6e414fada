import tracemalloc
import warnings

import netCDF4
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import Ridge

from lsketch import complete
from lsketch.decomposition import completion, soft_impute
from tests.decomposition.problems import gaussian
from tests.routes import record_calls

pytestmark = pytest.mark.quick


def with_gaps(shape, rank, known, noise=0, dtype=float):
    rng = np.random.default_rng(0)
    whole = gaussian(rng, (shape[0], rank), dtype) @ gaussian(rng, (rank, shape[1]), dtype)
    noisy = whole + noise * gaussian(rng, shape, dtype)
    return whole, np.where(rng.random(shape) < known, noisy, np.nan).astype(dtype)


def as_sparse(a):
    places = np.nonzero(~np.isnan(a))
    return scipy.sparse.coo_array((a[places], places), shape=a.shape)


def filled(result, shape):
    return result.at(*np.indices(shape, sparse=True))


def with_full_svds(a, penalty):
    x = np.zeros_like(a)
    for _ in range(400):
        u, s, vt = np.linalg.svd(np.where(np.isnan(a), x, a), full_matrices=False)
        x = (u * np.maximum(s - penalty, 0)) @ vt
    return x


@pytest.mark.parametrize(("known", "dtype"), [(0.25, float), (0.8, float), (0.3, complex)])
@pytest.mark.parametrize(
    ("penalty", "svd_route"), [(1, "gram"), (6, "lanczos")], indirect=["svd_route"]
)
def test_it_reaches_the_minimum_of_plain_soft_impute(known, dtype, penalty, svd_route):
    _, a = with_gaps((70, 45), 3, known, noise=0.5, dtype=dtype)

    def objective(x):
        return np.nansum(abs(a - x) ** 2) / 2 + penalty * np.linalg.norm(x, "nuc")

    result = complete(a, penalty=penalty)
    x = filled(result, a.shape)
    assert objective(x) < 1.0003 * objective(with_full_svds(a, penalty))
    assert result.low_rank.error == pytest.approx(np.nansum(abs(a - x) ** 2) ** 0.5)
    assert (result.penalty, result.validation_error, result.converged) == (penalty, None, True)


@pytest.mark.parametrize(
    "wrap", [np.asarray, as_sparse, lambda a: as_sparse(a).tocsc(), np.ma.masked_invalid]
)
@pytest.mark.parametrize(("dtype", "scale"), [("f4", 1e25), ("c16", 1e-200)])
def test_a_known_rank_recovers_the_matrix(wrap, dtype, scale):
    whole, a = with_gaps((240, 300), 3, 0.35, dtype=dtype)  # more than one tile of entries
    result = complete(wrap(scale * a), 3)
    assert result.low_rank.u.dtype == dtype
    np.testing.assert_allclose(filled(result, a.shape) / scale, whole, atol=1e-3)


@pytest.mark.parametrize("options", [{}, {"rank": 4}, {"penalty": 0.05}])
def test_a_large_mean_that_is_left_in(options):
    whole, a = with_gaps((120, 80), 3, 0.4)
    result = complete(a + 1e6, **options)
    assert np.std(filled(result, a.shape) - 1e6 - whole) < 0.02


def test_the_chosen_penalty_is_near_the_best_and_its_error_is_honest():
    whole, a = with_gaps((200, 120), 3, 0.3, noise=0.5)
    whole, a = whole + np.arange(120), a + np.arange(120)
    result = complete(a, center=True)

    def error(result):
        return np.mean((filled(result, a.shape) - whole)[np.isnan(a)] ** 2 + 0.25) ** 0.5

    others = (complete(a, penalty=x * result.penalty, center=True) for x in (0.3, 1, 3))
    assert error(result) < 1.01 * min(map(error, others))
    assert result.validation_error == pytest.approx(error(result), rel=0.1)
    np.testing.assert_allclose(
        result.low_rank.mean, filled(result, a.shape).mean(axis=0), atol=1e-6
    )


def test_a_large_sparse_matrix_stays_sparse_and_the_rank_is_held(monkeypatch):
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(2, 4000))
    rows, columns = np.divmod(rng.choice(4000**2, 80_000, replace=False), 4000)
    a = scipy.sparse.coo_array((left[rows] * right[columns], (rows, columns)))
    tracemalloc.start()
    result = complete(a, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4000**2 * 8 / 5
    np.testing.assert_allclose(result.at(7, np.arange(4000)), left[7] * right, atol=1e-3)
    monkeypatch.setattr(completion, "_LEAST_BUDGET", 0)
    assert "held at 7" in complete(with_gaps((60, 60), 7, 0.2)[1]).reason


def test_a_stored_zero_and_an_unmasked_integer_are_observed():
    a = np.outer([0, 1, 2, 3], [1, 2, 3])
    masked = np.ma.masked_array(a, np.arange(12).reshape(4, 3) == 7)
    for given in (masked, as_sparse(masked.astype(float).filled(np.nan))):
        np.testing.assert_allclose(filled(complete(given, 1), a.shape), a, atol=1e-4)


def test_a_line_with_nothing_observed_is_reported_and_not_invented():
    whole, a = with_gaps((40, 30), 2, 0.7)
    a[5], a[:, [2, 9]] = np.nan, np.nan
    with pytest.warns(RuntimeWarning, match="Nothing is observed in"):
        result = complete(a, 2)
    assert (result.empty_rows.tolist(), result.empty_columns.tolist()) == ([5], [2, 9])
    whole[5], whole[:, [2, 9]] = np.nan, np.nan
    np.testing.assert_allclose(filled(result, a.shape), whole, atol=1e-4)
    assert result.at(-1, -1) == result.at(39, 29)
    with pytest.raises(IndexError):
        result.at(40, 0)
    with pytest.raises(TypeError, match="nonzero"):
        result.at(np.isnan(a), 0)


def test_only_a_checked_svd_ends_the_descent(monkeypatch):
    checked = record_calls(monkeypatch, soft_impute, "svd_on_host")
    result = complete(with_gaps((40, 30), 2, 0.5)[1], penalty=1)
    assert 0 < len(checked) < result.iterations / 2


def test_nothing_to_fit():
    assert not filled(complete(np.zeros((30, 20))), (30, 20)).any()
    assert complete(with_gaps((30, 20), 2, 0.5)[1], penalty=1e9).low_rank.s.shape == (0,)


def test_too_few_steps_are_reported(monkeypatch):
    monkeypatch.setattr(soft_impute, "MOST_STEPS", 1)
    with pytest.warns(RuntimeWarning, match="still moves"):
        assert not complete(with_gaps((40, 30), 2, 0.5)[1], 2).converged


@pytest.mark.parametrize(
    ("a", "options", "words"),
    [
        (np.full((3, 3), np.nan), {}, "no observed entry"),
        (np.full((3, 3), np.inf), {}, "infinity"),
        (np.eye(3), {"penalty": 0}, "any filling fits"),
        (np.eye(3), {"center": "rows"}, "False, True or 'both'"),
        (np.eye(3), {"rank": 4}, "at most 3"),
        (np.ones((1, 1)), {}, "too few entries"),
        (scipy.sparse.eye_array(3), {}, "zero from a gap"),
        (scipy.sparse.coo_array(([1, 2], ([0, 0], [1, 1]))), {}, "several entries for one place"),
    ],
)
def test_bad_input(a, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        complete(a, **options)


def test_clouds_over_the_alboran_sea(data_folder):
    with netCDF4.Dataset(data_folder / "formats/netcdf/alboranSST_small.nc") as file:
        field = file["SST"][:].filled(np.nan)[:, file["mask"][:] == 1]
    is_held_out = np.random.default_rng(0).random(field.shape) < 0.1
    a = np.where(is_held_out, np.nan, field)
    is_seen = ~np.isnan(a).all(axis=0)
    a, truth = a[:, is_seen], np.where(is_held_out, field, np.nan)[:, is_seen]
    ours = np.nanmean((filled(complete(a, center=True), a.shape) - truth) ** 2) ** 0.5
    assert ours < 0.9 * np.nanmean((np.nanmean(a, axis=0) - truth) ** 2) ** 0.5


def rank_3_and_noise(seed=0):
    """The signal, and the same with noise of 0.1 and a fifth missing."""
    rng = np.random.default_rng(seed)
    whole = rng.normal(size=(200, 3)) @ rng.normal(size=(3, 40))
    noisy = whole + 0.1 * rng.normal(size=whole.shape)
    return whole, np.where(rng.random(whole.shape) < 0.2, np.nan, noisy)


def error_in_gaps(result, whole, a, units=1):
    return np.mean((filled(result, a.shape) / units - whole)[np.isnan(a)] ** 2) ** 0.5


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("standardize", [False, True])
def test_a_wild_entry_is_named(seed, standardize):
    whole, a = rank_3_and_noise(seed)
    assert error_in_gaps(complete(a, center=True, standardize=standardize), whole, a) < 0.09
    a[17 + seed, 5] = 999
    with pytest.warns(RuntimeWarning, match=rf"the entry \[{17 + seed}, 5\]"):
        assert not complete(a, center=True, standardize=standardize, seed=seed).converged


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("factor", [1e3, 1e12])
def test_a_column_in_other_units_is_named_and_standardizing_mends_it(seed, factor):
    whole, a = rank_3_and_noise(seed)
    units = np.where(np.arange(40) == 7, factor, 1)
    with pytest.warns(RuntimeWarning, match="column 7, .*standardize=True"):
        assert not complete(a * units, center=True, seed=seed).converged
    for center in (True, False, "both"):
        result = complete(a * units, center=center, standardize=True)
        assert error_in_gaps(result, whole, a, units) < (0.15 if center == "both" else 0.09)
        u, _, vt = result.low_rank
        for vectors in (u, vt.T):
            np.testing.assert_allclose(vectors.T @ vectors, np.eye(len(vt)), atol=1e-12)


@pytest.mark.parametrize("size", [10, 30, 100, 300])
def test_a_lesser_fault_is_either_overcome_or_reported(size):
    whole, a = rank_3_and_noise()
    units, wild = np.where(np.arange(40) == 7, size, 1), a.copy()
    wild[17, 5] = size
    for given, unit in ((a * units, units), (wild, 1)):
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            result = complete(given, center=True)
        assert not result.converged or error_in_gaps(result, whole, a, unit) < 0.7 * whole.std()


def test_noise_alone_has_not_converged():
    whole, a = rank_3_and_noise()
    with pytest.warns(RuntimeWarning, match="say nothing of the gaps"):
        assert not complete(a - whole, center=True).converged


def test_the_biases_are_those_of_ridge_regression_with_the_true_variances():
    rng = np.random.default_rng(0)
    whole = 3 + 0.5 * rng.normal(size=(300, 1)) + 0.25 * rng.normal(size=200)
    rows, columns = np.nonzero(rng.random(whole.shape) < 0.08)
    values = whole[rows, columns] + rng.normal(size=len(rows))
    a = scipy.sparse.coo_array((values, (rows, columns)), shape=whole.shape)
    ridge = Ridge(1).fit(np.hstack([0.5 * np.eye(300)[rows], 0.25 * np.eye(200)[columns]]), values)
    expected = ridge.intercept_ + 0.5 * ridge.coef_[:300, None] + 0.25 * ridge.coef_[300:]
    found = filled(complete(a, penalty=1e9, center="both"), whole.shape)
    assert np.std(found - expected) < 0.04
    assert np.std(found - whole) < 1.03 * np.std(expected - whole)


def test_the_rank_doubles_only_while_that_pays(monkeypatch):
    monkeypatch.setattr(completion, "_FIRST_WORK", 0)
    whole, a = with_gaps((200, 200), 40, 0.8)
    assert error_in_gaps(complete(a), whole, a) < 0.01 * whole.std()
    assert "held at 16" in complete(with_gaps((200, 200), 2, 0.5, noise=1)[1]).reason


@pytest.mark.slow
def test_movielens(data_folder):
    data = np.load(data_folder / "movielens.npz")
    users, films, ratings = data["user"], data["movie"], data["rating"].astype(float)
    is_kept = np.random.default_rng(0).random(len(ratings)) >= 0.2
    a = scipy.sparse.coo_array((ratings[is_kept], (users[is_kept], films[is_kept])), (671, 9066))
    with pytest.warns(RuntimeWarning, match="Nothing is observed"):
        errors = complete(a, center="both").at(users, films) - ratings
    assert np.nanmean(errors[~is_kept] ** 2) ** 0.5 <= 0.87
