import numpy as np
import pytest
import scipy.sparse

from lsketch.metrics import (
    best_error,
    covariance_error,
    excess_error,
    leverage_drift,
    projection_error,
)
from tests.reference import FORMS, normal, truncate

pytestmark = pytest.mark.quick

A = np.diag([12.0, 4, 3])
SECOND = np.eye(3)[:, 1:2], np.array([4.0]), np.eye(3)[1:2]


@pytest.mark.parametrize("form", FORMS)
def test_errors_worked_out_by_hand(form):
    assert best_error(FORMS[form](A), rank=1) == pytest.approx(5)
    assert excess_error(FORMS[form](A), SECOND) == pytest.approx(np.hypot(12, 3) - 5)


def test_a_known_best_error_is_used():
    assert excess_error(A, SECOND, best=1) == pytest.approx(np.hypot(12, 3) - 1)


def test_extreme_scales_and_full_rank():
    assert best_error(1e200 * A, rank=1) == pytest.approx(5e200)
    assert best_error(A, rank=3) == 0


def test_bad_input():
    with pytest.raises(ValueError, match="NaN"):
        best_error(A * np.nan, rank=1)
    with pytest.raises(ValueError, match="NaN"):
        excess_error(A, [factor * np.nan for factor in SECOND])
    with pytest.raises(ValueError, match="do not fit"):
        excess_error(A, SECOND[::-1])


def test_drift_is_the_total_variation_of_ridge_leverage():
    def distribution(a):
        ridge = (np.linalg.svd(a, compute_uv=False)[2:] ** 2).sum() / 2
        scores = np.diag(a @ np.linalg.solve(a.T @ a + ridge * np.eye(a.shape[1]), a.T))
        return scores / scores.sum()

    a, b = normal(0, 20, 6) ** 3, normal(1, 20, 9)
    expected = np.abs(distribution(a) - distribution(b)).sum() / 2
    assert leverage_drift(a, 1e30 * b, rank=2) == pytest.approx(expected, rel=1e-4)
    assert leverage_drift(np.eye(4)[:, :2], np.eye(4)[:, 2:], rank=1) == pytest.approx(1)
    assert leverage_drift(0 * a, 0 * b, rank=2) == 0
    with pytest.raises(ValueError, match="same rows"):
        leverage_drift(a, b[1:], rank=2)


@pytest.mark.parametrize("width", [20, 1010])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_covariance_and_projection_error(width, form):
    a, b = normal(0, 30, width, dtype=float), normal(1, 6, width, dtype=float)
    covariance = np.abs(np.linalg.eigvalsh(a.T @ a - b.T @ b)).max() / (a**2).sum()
    top = np.linalg.svd(b, full_matrices=False)[2][:3]
    projection = ((a - a @ top.T @ top) ** 2).sum() / ((a - truncate(a, 3)) ** 2).sum()
    assert covariance_error(form(1e200 * a), 1e200 * b) == pytest.approx(covariance)
    assert projection_error(form(1e200 * a), 1e200 * b, rank=3) == pytest.approx(projection)
    assert covariance_error(form(a), a) < 1e-14
    assert projection_error(form(a[:2]), a[:2], rank=3) == pytest.approx(1)
    assert projection_error(form(a[:2]), a[:2].astype(np.float32), rank=3) == pytest.approx(1)
    assert (covariance_error(form(0 * a), 0 * b), projection_error(0 * a, b, rank=3)) == (0, 1)


def test_a_large_sparse_matrix_stays_sparse():
    core = np.random.default_rng(0).normal(size=(30, 20))
    a = scipy.sparse.csr_array(core)
    a.resize((10**5, 10**5))
    u, s, vt = np.linalg.svd(core, full_matrices=False)
    factors = (
        np.pad(u[:, 1:4], ((0, 10**5 - 30), (0, 0))),
        s[1:4],
        np.pad(vt[1:4], ((0, 0), (0, 10**5 - 20))),
    )
    expected = np.linalg.norm(np.delete(s, [1, 2, 3])) - np.linalg.norm(s[3:])
    assert excess_error(a, factors) == pytest.approx(expected)
