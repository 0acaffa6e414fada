import jax
import numpy as np
import pytest
import scipy.sparse

from lsketch.learn import compress
from lsketch.learn.training_set import TrainingSet
from tests.reference import FORMS, normal, with_spectrum


def unit_gram(a):
    a = np.asarray(a, float)
    return a @ a.T / np.linalg.norm(a, 2) ** 2


@pytest.mark.parametrize("form", FORMS)
def test_a_narrow_matrix_loses_nothing(key, form):
    a = normal(0, 40, 9)
    data = compress(key, [FORMS[form](a)], size=3)
    np.testing.assert_allclose(data.rows[0] @ data.rows[0].T, unit_gram(a), atol=1e-5)
    s = np.linalg.svd(a, compute_uv=False)
    np.testing.assert_allclose(data.spectrum[0], s / s[0], rtol=1e-5)


def test_a_wide_matrix_keeps_its_top_and_is_unbiased_in_the_rest(key):
    spectrum = np.r_[1, 0.7, 0.5, np.full(37, 0.05)]
    a = with_spectrum(0, 40, 60, spectrum)
    data = compress(key, [a] * 400, size=3)
    assert data.rows.shape == (400, 40, 12)
    np.testing.assert_allclose(data.spectrum[:, :3], np.tile(spectrum[:3], (400, 1)), rtol=1e-3)
    rows = np.asarray(data.rows)
    gap = (rows @ rows.transpose(0, 2, 1)).mean(axis=0) - unit_gram(a)
    assert np.linalg.norm(gap, 2) < 0.4 * 0.05**2  # dropping the rest would leave 0.05**2


def test_widths_may_differ_without_a_compilation_for_each(key, count_compilations):
    matrices = [normal(width, 40, width) for width in (9, 2, 5, 6, 7, 30)]
    compress(key, [matrices[index] for index in (0, 1, 2, 5)], size=3)
    assert count_compilations(lambda: compress(key, matrices, size=3)) == 0
    data = compress(key, matrices, size=3)
    for rows, a in zip(np.asarray(data.rows), matrices[:-1], strict=False):
        np.testing.assert_allclose(rows @ rows.T, unit_gram(a), atol=1e-5)


@pytest.mark.parametrize("scale", [1e-300, 1e-30, 1e30, 1e300])
def test_scale_does_not_matter(key, scale):
    a = normal(0, 40, 9, dtype=float)
    (rows,) = compress(key, [scale * a], size=3).rows
    np.testing.assert_allclose(rows @ rows.T, unit_gram(a), atol=1e-5)


def test_a_sparse_matrix_is_never_made_dense(key):
    n = 200_000
    a = scipy.sparse.coo_array(([4.0, 1.0], ([7, 99], [11, 4])), shape=(n, n))
    np.testing.assert_allclose(compress(key, [a], size=1).spectrum, [[1, 0.25, 0]], atol=1e-6)


def test_the_mean_weighs_matrices_equally_across_widths_and_forms():
    narrow, wide = normal(0, 5, 2), normal(1, 5, 4)
    matrices = [scipy.sparse.csr_array(narrow), 1e6 * wide, np.zeros((5, 3))]
    training = TrainingSet(matrices, keep_mean=True, progress=False)
    training.check()
    expected = np.pad(narrow, ((0, 0), (0, 2))) / np.linalg.norm(narrow) + wide / np.linalg.norm(
        wide
    )
    np.testing.assert_allclose(training.mean(), expected / np.abs(expected).max(), atol=1e-6)


def test_learning_under_jit_is_refused(key):
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda batch: compress(key, batch, size=3))(np.ones((2, 40, 9)))
