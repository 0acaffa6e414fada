"""Every kind of operator in NumPy, and its transpose, against the dense matrix."""

import dataclasses

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import lsketch
from lsketch.operators import as_solvable, in_place, on_host
from lsketch.operators.base import Operator
from lsketch.operators.corrected import Corrected
from lsketch.operators.passes import Passes, RowBlocks

N, D = 90, 60


@dataclasses.dataclass(frozen=True, eq=False)
class OnlyTimes(Operator):
    """A new kind, which takes every default."""

    def times(self, x):
        return (self.source @ x).astype(self.dtype)


def in_passes(a):
    blocks = RowBlocks(lambda dtype: np.array_split(a.astype(dtype), 4), a.shape)
    return Passes(blocks, a.dtype)


def corrected(a):
    left, right = a[:, :2], a[:2]
    return Corrected(on_host(a + left @ right), a.dtype, left, right)


KINDS = {
    "dense": on_host,
    "column-major": lambda a: on_host(np.asfortranarray(a)),
    "in place": in_place,
    "sparse": lambda a: on_host(scipy.sparse.csr_array(a)),
    "linear": lambda a: as_solvable(
        scipy.sparse.linalg.aslinearoperator(a), "a", allow_complex=True
    ),
    "dask": lambda a: as_solvable(da.from_array(a, (40, 25)), "a", allow_complex=True),
    "passes": in_passes,
    "corrected": corrected,
    "only times": lambda a: OnlyTimes(a, a.dtype),
}


def normal(seed, shape, dtype):
    parts = np.random.default_rng(seed).normal(size=(2, *shape))
    return parts[0] + 1j * parts[1] if dtype is complex else parts[0]


def assert_near(ours, expected):
    np.testing.assert_allclose(ours, expected, rtol=1e-9, atol=1e-9)


def check_methods(operator, a):
    (n, d), dtype = a.shape, complex if a.dtype.kind == "c" else float
    x, y = normal(1, (d, 3), dtype), normal(2, (n, 3), dtype)
    assert operator.shape == a.shape
    assert_near(operator.times(x), a @ x)
    assert_near(operator.adjoint_times(y), a.conj().T @ y)
    assert_near(operator.gram(), a.conj().T @ a)
    # Above 64 rows, a sparse sketch of a column-major matrix is applied in tiles.
    sketch = scipy.sparse.random_array((70, n), density=0.05, format="csc", rng=3)
    assert_near(operator.sketched_by(sketch), sketch @ a)
    assert_near(operator.sketched_by(sketch.toarray()), sketch @ a)
    if (norm := operator.norm()) is not None:
        assert_near(norm, np.linalg.norm(a))
    unit = np.float64(2)
    if (energies := operator.row_energies(unit)) is not None:
        assert_near(energies, np.linalg.norm(a / unit, axis=1) ** 2)
    residuals = operator.residual_energies(y, x.T, unit)
    expected = np.linalg.norm((a - y @ x.T) / unit, axis=1) ** 2
    if d <= 64:
        assert_near(residuals, expected)
    else:  # some kinds estimate these from a sample
        assert residuals.sum() == pytest.approx(expected.sum(), rel=0.3)


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("kind", KINDS)
def test_each_method_agrees_with_the_dense_matrix(kind, dtype, center):
    a = 3 + normal(0, (N, D), dtype)
    operator, *mean = KINDS[kind](a).prepared(a.dtype, center)
    if center:
        assert_near(mean[0], a.mean(axis=0))
        a = a - a.mean(axis=0)
    check_methods(operator, a)
    check_methods(operator.T, a.T)


@pytest.mark.parametrize("center", [False, True])
def test_the_solvers_take_a_new_kind_as_it_is(key, center):
    a = (1 + normal(0, (700, 500), float) / np.arange(1, 501) ** 0.5).astype(np.float32)
    operator = OnlyTimes(a, a.dtype)
    values = np.linalg.svdvals(a - center * a.mean(axis=0))[:4]
    np.testing.assert_allclose(lsketch.svd(operator, 4, center=center).s, values, rtol=1e-3)
    sketch = lsketch.count_sketch(key, 20, 700)
    found = lsketch.low_rank(sketch, operator, rank=4, power_iterations=3, center=center)
    np.testing.assert_allclose(found.s, values, rtol=1e-2)
    for _, s, _ in lsketch.low_rank_each(key, [operator] * 2, rank=4, center=center):
        np.testing.assert_allclose(s, values, rtol=0.05)


class WithItsNorm(OnlyTimes):
    def norm(self):
        return float(np.linalg.norm(self.source))


@pytest.mark.parametrize("mean", [0, 1e4, 1e8])
def test_a_new_kinds_own_norm_does_not_cancel_against_a_large_mean(mean):
    a = mean + normal(0, (700, 500), float) / np.arange(1, 501)
    squares = np.linalg.svdvals(a - a.mean(axis=0)) ** 2
    rank = np.searchsorted(np.cumsum(squares), 0.95 * squares.sum()) + 1
    result = lsketch.svd(WithItsNorm(a, a.dtype), share=0.95, center=True)
    np.testing.assert_allclose(result.s**2, squares[:rank], rtol=1e-3)
