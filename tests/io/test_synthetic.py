import numpy as np
import pytest

from lsketch.io import adversarial, random_noisy, spiked_covariance, zipfian


def test_spiked_matrices_share_their_heavy_rows(key):
    matrices = spiked_covariance(key, 3, 10, 7, heavy=2, norm=5)
    norms = np.linalg.norm(matrices, axis=2)
    np.testing.assert_allclose(np.sort(norms[0]), [1] * 8 + [5] * 2, rtol=1e-5)
    np.testing.assert_allclose(norms, norms[[1, 2, 0]], rtol=1e-5)
    assert not np.allclose(matrices[0], matrices[1])


def test_zipfian_rows_are_orthogonal_with_halving_norms(key):
    first, second = (np.asarray(a) @ np.asarray(a).T for a in zipfian(key, 2, 16, 20))
    np.testing.assert_allclose(second, np.diag(np.diag(first)), atol=1e-3)
    np.testing.assert_allclose(np.sort(np.diag(first)), [4] * 4 + [16] * 8 + [64] * 4, rtol=1e-4)


def test_impossible_shapes(key):
    with pytest.raises(ValueError, match="orthogonal rows"):
        zipfian(key, 1, 5, 4)
    with pytest.raises(ValueError, match="only n = 3 rows"):
        spiked_covariance(key, 1, 3, 4, heavy=4, norm=2)


def test_random_noisy_has_the_papers_numeric_rank(key):
    squares = np.linalg.svd(random_noisy(key), compute_uv=False) ** 2
    assert squares.sum() / squares[0] == pytest.approx(14.93, rel=0.05)


def test_adversarial_with_uniform_entries_has_the_papers_numeric_rank(key):
    a = np.asarray(adversarial(key, entries="uniform", first_share=0.79))
    squares = np.linalg.eigvalsh(a.T @ a)
    assert squares.sum() / squares[-1] == pytest.approx(1.69, abs=0.01)


def test_adversarial_has_two_orthogonal_halves(key):
    a = np.asarray(adversarial(key, 100, 30, first=20))
    np.testing.assert_allclose(np.linalg.norm(a, axis=1), 1, rtol=1e-4)
    np.testing.assert_allclose(a[:50] @ a[50:].T, 0, atol=1e-5)
    assert [np.linalg.matrix_rank(half, tol=1e-4) for half in np.split(a, 2)] == [20, 4]
