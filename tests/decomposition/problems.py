"""Seeded problems for `svd`, and the check of a result against LAPACK."""

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator


def gaussian(rng, shape, dtype=float):
    x = rng.normal(size=shape)
    return (x + 1j * rng.normal(size=shape) if np.dtype(dtype).kind == "c" else x).astype(dtype)


def with_values(rng, n, d, s, dtype=float):
    wide = np.promote_types(dtype, float)
    u, v = (np.linalg.qr(gaussian(rng, (length, len(s)), wide))[0] for length in (n, d))
    return ((u * s) @ v.conj().T).astype(dtype)


class Counting(LinearOperator):
    """A matrix that counts the columns that it and its adjoint are multiplied by."""

    def __init__(self, a):
        super().__init__(a.dtype, a.shape)
        self.a, self.columns = a, 0

    def _matmat(self, x):
        self.columns += x.shape[1]
        return self.a @ x

    def _rmatmat(self, y):
        self.columns += y.shape[1]
        return self.a.conj().T @ y


SPECTRA = {
    "power law": lambda i, rng: (1 + i) ** -rng.uniform(0.2, 2),
    "steep": lambda i, rng: 0.1 ** np.minimum(rng.uniform(0.2, 2) * i, 30),
    "flat": lambda i, rng: 1 - i / len(i) * rng.uniform(0.01, 0.5),
    "repeated": lambda i, rng: 0.8 ** (i // rng.integers(2, 40)),
    "clustered": lambda i, rng: 0.7 ** (i // 25) * (1 - 10 ** rng.uniform(-6, -3) * i),
    "hidden spike": lambda i, rng: 1 + 10 ** rng.uniform(-2.5, -1) * (i < 2),
    "low rank": lambda i, rng: 1.0 * (i < rng.integers(1, 12)) / (1 + i),
    "dominant": lambda i, rng: np.where(i == 0, 10 ** rng.uniform(2, 10), (1.0 + i) ** -0.3),
}
KINDS = {
    "dense": np.asarray,
    "column-major": np.asfortranarray,
    "strided": lambda a: np.repeat(a, 2, axis=1)[::-1, ::2][::-1],
    "csr": scipy.sparse.csr_array,
    "csc": scipy.sparse.csc_matrix,
    "operator": aslinearoperator,
}
DTYPES = [np.float32, np.float64, np.complex64, np.complex128]


def pick(rng, choices):
    choices = list(choices)
    return choices[rng.integers(len(choices))]


def random_problem(seed):
    """A dense matrix, the same as some kind, and the arguments of `svd`."""
    rng = np.random.default_rng(seed)
    n, d = rng.permutation([rng.integers(150, 300), rng.integers(100, 200)])
    dtype, name = pick(rng, DTYPES), pick(rng, SPECTRA)
    values = SPECTRA[name](np.arange(min(n, d)), rng) * 10.0 ** pick(rng, [0, 0, 0, -25, 18])
    a = with_values(rng, n, d, values, dtype)
    if rng.random() < 0.2:  # exact zeros keep a start orthogonal to what it lacks
        a = np.zeros((n, d), dtype)
        a[tuple(rng.permutation(length)[: len(values)] for length in (n, d))] = values
    center = rng.random() < 0.2
    if center:
        a += (values[0] * pick(rng, [0.01, 100]) * gaussian(rng, d, dtype)).astype(dtype)
    rank = int(rng.integers(1, 30))
    rules = [{}, {}, {"threshold": values[rank] * rng.uniform(0.9, 1.1)}, {"share": rng.random()}]
    options = pick(rng, rules) or {"rank": rank}
    options |= {"rtol": pick(rng, [1e-2, 1e-3, 1e-3, 1e-5]), "center": center, "seed": seed}
    u, s, vt = np.linalg.svd(a / values[0], full_matrices=False)
    starts = [slice(0, rank), slice(1, rank + 1), slice(-rank, None), slice(0, 2 * rank, 2)]
    if part := pick(rng, [None, None, *starts]):
        options["start"] = u[:, part], s[part], vt[part]
    return a, pick(rng, KINDS.values())(a), options


def check_svd(result, a, rank=None, share=None, threshold=None, rtol=1e-3, center=False, **more):
    """`more` may have `rounding`, the multiple of eps times the top value that is let pass."""
    eps, (u, s, vt) = np.finfo(result.s.dtype).eps, (np.asarray(x) for x in result)
    a = np.asarray(a).astype(np.promote_types(u.dtype, float))
    unit = abs(a).max() or 1
    a, s, mean = a / unit, s.astype(float) / unit, np.asarray(result.mean, a.dtype) / unit
    raw_top = np.linalg.norm(a, 2)
    np.testing.assert_allclose(mean, center * a.mean(axis=0), atol=16 * eps)
    for _ in range(2 * center):  # the second round takes out what the first has rounded
        a = a - a.mean(axis=0)
    true, count = np.linalg.svd(a, compute_uv=False), len(s)
    floor = more.get("rounding", 64) * eps * (true[0] + center * raw_top / 64)
    allowed = rtol * s + floor

    assert result.converged
    assert (np.diff(s) <= 0).all()
    assert (abs(s - true[:count]) <= allowed).all()
    right = np.linalg.norm(a @ vt.conj().T - u * s, axis=0)
    left = np.linalg.norm(a.conj().T @ u - vt.conj().T * s, axis=0)
    residuals = np.maximum(left, right)
    assert (residuals <= allowed).all()
    assert (abs(np.asarray(result.residuals) * s - residuals) <= allowed / 4 + floor).all()
    for vectors in (u, vt.T):
        np.testing.assert_allclose(vectors.conj().T @ vectors, np.eye(count), atol=200 * eps)
    is_largest = abs(vt) >= (1 - 8 * eps) * abs(vt).max(axis=1, keepdims=True)
    assert (is_largest & (vt.imag == 0) & (vt.real > 0)).any(axis=1).all()

    error = np.linalg.norm(a - (u * s) @ vt)
    spread = more.get("error_spread", 0.01)
    assert abs(float(result.error) / unit - error) <= spread * error + floor * count**0.5
    if threshold is not None:
        margin = rtol * threshold / unit + floor + max(a.shape) * np.finfo(float).eps * true[0]
        least, most = ((true > threshold / unit + x).sum() for x in (margin, -margin))
        assert min(least, rank or least) <= count <= min(most, rank or most)
    elif share is not None:
        shares, margin = np.cumsum([0, *true**2]) / (true**2).sum(), 2 * rtol + 64 * eps
        assert shares[count] >= share - 64 * eps or count == rank
        assert shares[count - 1] <= share + margin
    else:
        assert count == rank
