"""Test matrices, and plain NumPy versions of what the library computes."""

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

FORMS = {
    "numpy": np.asarray,
    "column_major": np.asfortranarray,
    "strided": lambda a: np.repeat(a[::-1], 2, axis=1)[::-1, ::2],
    "jax": jnp.asarray,
    "csr_array": scipy.sparse.csr_array,
    "csc_matrix": scipy.sparse.csc_matrix,
    "coo_array": scipy.sparse.coo_array,
    "bcoo": lambda a: BCOO.fromdense(jnp.asarray(a), nse=a.size + 3),  # with padding
    "batched_bcoo": lambda a: BCOO.fromdense(jnp.asarray(a), n_batch=1),
    "bcsr": lambda a: BCSR.fromdense(jnp.asarray(a)),
}


def normal(seed, *shape, dtype=np.float32):
    return np.random.default_rng(seed).normal(size=shape).astype(dtype)


def with_spectrum(seed, height, width, spectrum, dtype=np.float32):
    rng = np.random.default_rng(seed)
    u, v = (np.linalg.qr(rng.normal(size=(n, len(spectrum))))[0] for n in (height, width))
    return ((u * spectrum) @ v.T).astype(dtype)


def similar_matrices(seed, count, height=60, width=30, rank=4, noise=0.05):
    """Matrices that share their top left singular vectors, each of which lies on a few rows."""
    rng = np.random.default_rng(seed)
    left = rng.normal(size=(height, rank)) * (rng.random((height, rank)) < 0.25)
    signal = left @ rng.normal(size=(count, rank, width))
    loudness = rng.uniform(0.2, 3, size=(height, 1))
    return (signal + noise * loudness * rng.normal(size=signal.shape)).astype(np.float32)


def dense(sketch):
    return np.asarray(sketch.to_dense(), np.float64)


def rebuild(factors):
    u, s, vt = (np.asarray(factor, np.float64) for factor in factors)
    return (u * s) @ vt


def truncate(a, rank):
    u, s, vt = np.linalg.svd(np.asarray(a, np.float64), full_matrices=False)
    return rebuild((u[:, :rank], s[:rank], vt[:rank]))


def algorithm_1(sketch_matrix, a, rank):
    a = np.asarray(a, np.float64)
    v = scipy.linalg.orth((sketch_matrix @ a).T)
    return truncate(a @ v, rank) @ v.T if v.size else np.zeros_like(a)


def exact_loss(sketch_matrix, a, rank):
    return ((a - algorithm_1(sketch_matrix, a, rank)) ** 2).sum() - (
        (a - truncate(a, rank)) ** 2
    ).sum()


def bound_loss(sketch_matrix, a, rank):
    top, v = truncate(a, rank), scipy.linalg.orth((sketch_matrix @ a).T)
    return ((top - top @ v @ v.T) ** 2).sum()


def mean_excess(sketch, matrices, rank):
    """The mean excess squared error, as a share of the best squared error."""
    matrices = [np.asarray(a, np.float64) for a in matrices]
    best = [((a - truncate(a, rank)) ** 2).sum() for a in matrices]
    return np.mean(np.divide([exact_loss(dense(sketch), a, rank) for a in matrices], best))


def finite_differences(function, x, step=1e-6):
    x = np.asarray(x, np.float64)
    bumps = step * np.eye(x.size).reshape(x.size, *x.shape)
    slopes = [(function(x + bump) - function(x - bump)) / (2 * step) for bump in bumps]
    return np.reshape(slopes, x.shape)


def assert_orthonormal(columns, tolerance=1e-5):
    columns = np.asarray(columns, np.float64)
    np.testing.assert_allclose(columns.T @ columns, np.eye(columns.shape[1]), atol=tolerance)


def algorithm_2(sketches, a, rank):
    s, r, v, w = map(dense, sketches.parts)
    c, d, g = v @ a @ r.T, s @ a @ w.T, v @ a @ w.T
    c_inverse, d_inverse = np.linalg.pinv(c), np.linalg.pinv(d)
    z = c_inverse @ truncate(c @ c_inverse @ g @ d_inverse @ d, rank) @ d_inverse
    return a @ r.T @ z @ s @ a


def objective(a, b, x):
    return ((np.asarray(a, np.float64) @ np.asarray(x, np.float64) - b) ** 2).sum() / 2
