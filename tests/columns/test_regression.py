import jax
import numpy as np
import pytest
import scipy.optimize

from experiments.common.peers import l1_by_highs
from lsketch.columns import lp_error, lp_regression
from tests.reference import FORMS, normal

N, RNG = 60, np.random.default_rng(0)
MATRICES = {
    "gaussian": normal(0, N, 12),
    "wild": (normal(1, N, 3) @ normal(2, 3, 12) + 0.1 * RNG.standard_cauchy((N, 12))),
    "sparse": normal(3, N, 12) * (RNG.random((N, 12)) < 0.3),
    "counts": RNG.poisson(1.0, (N, 12)).astype(np.uint8),
    "large_mean": 300 + normal(4, N, 12),
    "awkward": normal(5, N, 12)[:, [0, 0, *range(2, 12)]] * (np.arange(12) % 7 != 2),
}


def costs(basis, x, a, p=1):
    return (np.abs(basis.astype(float) @ np.asarray(x, float) - a) ** p).sum(axis=0)


@pytest.mark.parametrize("name", MATRICES)
def test_l1_is_within_a_thousandth_of_a_linear_program(name):
    a = MATRICES[name]
    best = l1_by_highs("highs-ds", a[:, :4], a).sum()
    assert costs(a[:, :4], lp_regression(a[:, :4], a), a).sum() == pytest.approx(best, rel=1e-3)
    assert lp_error(a, range(4)) == pytest.approx(best / np.abs(a).sum(), rel=1e-3)


@pytest.mark.parametrize("p", [1.3, 1.9])
def test_other_exponents_match_a_general_optimiser(p):
    basis, b = MATRICES["wild"][:, :4], MATRICES["wild"][:, 7]
    best = scipy.optimize.minimize(lambda x: costs(basis, x, b, p), np.zeros(4)).fun
    assert costs(basis, lp_regression(basis, b, p=p), b, p) == pytest.approx(best, rel=1e-3)
    a = np.c_[basis, b, -b]
    expected = (2 * best / (np.abs(a) ** p).sum()) ** (1 / p)
    assert lp_error(a, range(4), p=p) == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_every_form_scale_and_transformation_agrees():
    a = MATRICES["gaussian"]
    expected = costs(a[:, :4], lp_regression(a[:, :4], a), a)
    answers = [lp_regression(form(a[:, :4]), form(a)) for form in FORMS.values()]
    answers += [lp_regression(scale * a[:, :4], scale * a) for scale in (1e-20, 1e20)]
    answers += list(jax.jit(jax.vmap(lambda a: lp_regression(a[:, :4], a)))(np.stack([a, a])))
    for x in answers:
        np.testing.assert_allclose(costs(a[:, :4], x, a), expected, rtol=2e-3, atol=1e-3)
    assert lp_error(0 * a, [0, 1, 2, 3]) == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: lp_regression(a, a, p=2), "below 2"),
        (lambda a: lp_regression(a[1:], a), "must agree"),
        (lambda a: lp_regression(a, a * np.nan), "a contains NaN"),
        (lambda a: lp_regression(a * np.nan, a), "basis contains NaN"),
        (lambda a: lp_error(a, [12]), "from 0 to 11"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(MATRICES["gaussian"])
