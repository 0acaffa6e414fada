import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from threadpoolctl import threadpool_info, threadpool_limits

from lsketch.backend.on_jax import guarded_svd
from lsketch.runtime.blas_threads import one_blas_thread
from tests.reference import normal


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("shape", [(7, 4), (4, 4), (4, 7)])
def test_derivative_matches_finite_differences(shape):
    def truncation(x):
        u, s, vt = guarded_svd(x)
        return (u[:, :2] * s[None, :2]) @ vt[:2], s, u**2, vt**2

    check_grads(truncation, (jnp.asarray(normal(0, *shape, dtype=float)),), order=1, eps=1e-6)


@pytest.mark.parametrize("diagonal", [[1, 1, 1], [2, 0, 0], [0, 0, 0]])
def test_derivative_is_finite_at_repeated_and_zero_singular_values(diagonal):
    jacobians = jax.jacrev(guarded_svd)(jnp.diag(jnp.array(diagonal, jnp.float32)))
    assert all(np.isfinite(jacobian).all() for jacobian in jacobians)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_lapack_never_sees_a_non_finite_entry(bad, monkeypatch):
    seen, svd = [], jax.lax.linalg.svd
    monkeypatch.setattr(
        jax.lax.linalg, "svd", lambda x, **kw: jax.debug.callback(seen.append, x) or svd(x, **kw)
    )
    factors = guarded_svd(jnp.ones((3, 2 + int(np.isinf(bad)))).at[0, 0].set(bad))
    assert all(np.isnan(factor).all() for factor in factors)
    assert seen
    assert np.isfinite(seen).all()


def test_blas_threads_return_when_the_last_of_overlapping_callers_leaves():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    first, second = one_blas_thread(), one_blas_thread()
    with one_blas_thread():  # loads the libraries
        pass
    with threadpool_limits(2):
        before = threads()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == before
