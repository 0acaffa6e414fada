import jax
import numpy as np
import pytest

from lsketch.backend.on_jax import column_basis, truncated_svd
from tests.reference import assert_orthonormal, normal, rebuild, with_spectrum

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("condition", [1, 1e2, 1e4, 1e6, 1e8, 1e16])
@pytest.mark.parametrize("seed", range(3))
def test_truncated_svd_is_as_accurate_as_lapack(condition, seed):
    x = with_spectrum(seed, 200, 12, np.geomspace(1, 1 / condition, 12))
    u, s, vt = truncated_svd(x, 12)
    np.testing.assert_allclose(s, np.linalg.svd(x.astype(float), compute_uv=False), atol=2e-6)
    np.testing.assert_allclose(rebuild((u, s, vt)), x, atol=1e-6)
    assert_orthonormal(u)
    assert_orthonormal(vt.T)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("condition", [1, 1e7, 1e14])
def test_float64(condition):
    spectrum = np.geomspace(1, 1 / condition, 12)
    u, s, _ = truncated_svd(with_spectrum(0, 200, 12, spectrum, np.float64), 12)
    np.testing.assert_allclose(s, spectrum, atol=1e-14, rtol=0)
    assert_orthonormal(u, 1e-13)


def test_columns_of_very_different_sizes_all_count():
    x = normal(0, 200, 12) * np.geomspace(1e-25, 1e25, 12, dtype=np.float32)
    vectors, in_span = column_basis(x)
    unit = x / np.abs(x).max(axis=0)
    np.testing.assert_allclose(vectors @ (vectors.T @ unit), unit, atol=1e-5)
    assert in_span.sum() == 12


@pytest.mark.parametrize("rank", [0, 1, 5])
def test_zero_columns_are_completed_but_not_counted(rank):
    x = normal(0, 200, 12)
    x[:, rank:] = 0
    vectors, in_span = column_basis(x)
    assert in_span.sum() == rank
    assert_orthonormal(vectors)
    np.testing.assert_allclose(vectors @ (vectors.T @ x), x, atol=1e-5)


def test_independent_batched_calls_do_not_deadlock():
    @jax.jit
    def both(x, y):
        return [jax.vmap(lambda a: truncated_svd(a, 3)[1])(batch) for batch in (x, y)]

    x, y = normal(0, 64, 100, 40), normal(1, 64, 100, 40)
    for _ in range(3):
        for s, batch in zip(both(x, y), (x, y), strict=True):
            np.testing.assert_allclose(s, np.linalg.svd(batch, compute_uv=False)[:, :3], rtol=1e-5)
