import numpy as np
import pytest

from lsketch.io import spiked_covariance, zipfian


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
