"""A kind of matrix that defines little but its product, as docs/contributing.md describes."""

import dataclasses

import numpy as np
import pytest

import lsketch
from lsketch.operators.base import Operator

pytestmark = pytest.mark.quick


@dataclasses.dataclass(frozen=True, eq=False)
class OnlyTimes(Operator):
    """A new kind, which takes every default."""

    def times(self, x):
        return (self.source @ x).astype(self.dtype)


def decaying(power):
    """A matrix large enough for Lanczos, whose singular values fall off."""
    return np.random.default_rng(0).normal(size=(700, 500)) / np.arange(1, 501) ** power


@pytest.mark.parametrize("center", [False, True])
def test_the_solvers_take_a_new_kind_as_it_is(key, center, only_lanczos):
    a = (1 + decaying(0.5)).astype(np.float32)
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
    a = mean + decaying(1)
    squares = np.linalg.svdvals(a - a.mean(axis=0)) ** 2
    rank = np.searchsorted(np.cumsum(squares), 0.95 * squares.sum()) + 1
    result = lsketch.svd(WithItsNorm(a, a.dtype), share=0.95, center=True)
    np.testing.assert_allclose(result.s**2, squares[:rank], rtol=1e-3)
