import jax
import numpy as np
import pytest
import scipy.optimize

from lsketch import DenseSketch, certify, count_sketch, learn_low_rank, sample_rows
from lsketch.sketches import fast_jl_sketch, orthonormal_sketch
from lsketch.solvers import cost_distortion
from tests.reference import FORMS, assert_orthonormal, dense, normal, truncate, with_spectrum

KEY, N, D = jax.random.key(0), 60, 7
MATRICES = {
    "flat": normal(0, N, D),
    "steep": with_spectrum(1, N, D, 0.3 ** np.arange(D)),
    "coherent": normal(2, N, D) ** 5,
    "rank_four": (normal(3, N, 4).round() @ normal(4, 4, D).round()),
    "rank_one": np.ones((N, D), np.uint8),
}
SKETCHES = {
    "hashing": lambda a: count_sketch(KEY, 40, N),
    "fast_jl": lambda a: fast_jl_sketch(KEY, 50, N),
    "ridge": lambda a: sample_rows(KEY, a, size=300, method="ridge", rank=2),
    "top_rows": lambda a: sample_rows(KEY, a, size=30, method="top_leverage", rank=2),
    "orthonormal": lambda a: orthonormal_sketch(KEY, a, size=5),
    "learned": lambda a: learn_low_rank(KEY, [a], rank=2, size=5, method="values", steps=25),
}


def searched_distortion(sketch, a, rank):
    """The worst projection that a general optimiser finds, from several starts."""
    a = a.astype(np.float64)
    b = dense(sketch) @ a

    def ratio(flat, sign):
        q = np.linalg.qr(flat.reshape(D, rank))[0]
        true, sketched = (((x - x @ q @ q.T) ** 2).sum() for x in (a, b))
        return -sign * (sketched / true - 1)

    top = np.linalg.svd(a)[2][:rank].T + 0.01 * normal(9, D, rank)
    starts = [top.ravel(), normal(0, D * rank, dtype=float)]
    return max(-scipy.optimize.minimize(ratio, x, args=(s,)).fun for x in starts for s in (1, -1))


@pytest.mark.parametrize("name", SKETCHES)
@pytest.mark.parametrize("matrix", MATRICES)
def test_the_certificate_is_never_below_the_worst_projection(name, matrix):
    a = MATRICES[matrix]
    sketch = SKETCHES[name](a)
    exact = cost_distortion(sketch, a, rank=2)
    assert exact == pytest.approx(searched_distortion(sketch, a, 2), rel=0.02, abs=1e-4)
    for rank in range(1, D):
        worst = cost_distortion(sketch, a, rank=rank)
        assert certify(sketch, a, rank=rank).error >= worst * (1 - 1e-6) - 1e-5


@pytest.mark.parametrize("matrix", ["flat", "steep", "coherent"])
def test_the_conditions_are_the_papers(matrix):
    a, sketch = MATRICES[matrix].astype(np.float64), count_sketch(KEY, 40, N)
    found, w = certify(sketch, a, rank=2), dense(sketch)
    u, s, _ = np.linalg.svd(a, full_matrices=False)
    cost = (s[2:] ** 2).sum()
    weights, m = np.arange(D) < 2, 2
    if found.weighting == "ridge":
        weights, m = s / np.sqrt(s**2 + cost / 2), (s**2 >= cost / 2).sum()
    left, tail, gap = u * weights, a - truncate(a, m), w.T @ w - np.eye(N)
    expected = [
        np.linalg.norm(left.T @ gap @ left, 2),
        np.linalg.norm(left.T @ gap @ tail) / cost**0.5,
        np.linalg.norm(tail.T @ gap @ tail) * 2**0.5 / cost,
        abs(((w @ tail) ** 2).sum() - (tail**2).sum()) / cost,
    ]
    np.testing.assert_allclose(found.conditions, expected, atol=1e-5)
    assert found.error <= (5 if found.weighting == "top" else 6.83) * max(expected)


def test_orthonormal_sketches_earn_lemma_6():
    a = MATRICES["steep"]
    sketches = [orthonormal_sketch(KEY, a, size=4, power_iterations=count) for count in (0, 3)]
    assert_orthonormal(dense(sketches[0]).T)
    plain, refined = (certify(sketch, a, rank=2) for sketch in sketches)
    assert (refined.theorem, len(refined.conditions)) == ("Lemma 6", 2)
    assert refined.error == pytest.approx(0.3**4, rel=0.05)  # the share of the tail that is lost
    assert refined.error < plain.error
    for form in FORMS.values():
        rows = dense(orthonormal_sketch(KEY, form(a), size=4))
        np.testing.assert_allclose(
            rows.T @ rows, dense(sketches[0]).T @ dense(sketches[0]), atol=1e-3
        )


def test_an_orthonormal_sketch_as_large_as_the_width_loses_nothing():
    a = MATRICES["flat"][:, :3]
    for key in jax.random.split(KEY, 20):
        assert cost_distortion(orthonormal_sketch(key, a, size=5), a, rank=1) < 1e-4


def test_nothing_lost_and_nothing_to_lose():
    assert certify(DenseSketch(np.eye(N)), MATRICES["flat"] * 1e30, rank=2).error < 1e-5
    zeros, sketch = np.zeros((N, D)), count_sketch(KEY, 5, N)
    assert certify(sketch, zeros, rank=2).error == cost_distortion(sketch, zeros, rank=2) == 0
    with pytest.raises(ValueError, match="below a's 7 columns"):
        certify(sketch, zeros, rank=D)
