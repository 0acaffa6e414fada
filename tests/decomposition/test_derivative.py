"""The derivative of `svd`, against that of LAPACK's SVD and against finite differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

import lsketch
from lsketch import svd
from lsketch.decomposition import derivative
from lsketch.decomposition.jax_lanczos import sizes_for
from lsketch.sketches import gaussian_sketch
from tests.decomposition.problems import gaussian, pick, with_values
from tests.ising import exact_energy, log_partition

pytestmark = pytest.mark.usefixtures("x64")

SHAPES = {"tall": (130, 70), "wide": (70, 130), "thin": (60, 12)}
RANK = 6
SPECTRA = [
    lambda i, rng: (1 + i) ** -rng.uniform(0.3, 2),
    lambda i, rng: rng.uniform(0.1, 0.9) ** i,
    lambda i, rng: 1 - i / len(i) * rng.uniform(0.05, 0.5),
    lambda i, rng: np.where(i == 0, 10 ** rng.uniform(1, 4), (1.0 + i) ** -0.3),
    lambda i, rng: (i < RANK) / (1 + i),
]


def by_lapack(a, rank=RANK, center=False):
    mean = a.mean(axis=0, keepdims=True) * center
    u, s, vt = jnp.linalg.svd(a - mean, full_matrices=False)
    return u[:, :rank], s[:rank], vt[:rank]


def ours(a, rank=RANK, center=False, rtol=1e-6):
    return tuple(svd(a, rank, center=center, rtol=rtol))


def loss_by(solve, **options):
    """A loss that feels each pair of vectors and each value, but not their signs or phases."""

    def loss(a, w):
        u, s, vt = solve(a, **options)
        weights = np.arange(1, len(s) + 1).astype(u.dtype)
        return (((u * weights[None, :]) @ vt) * w).sum().real + jnp.log(s).sum()

    return loss


@functools.cache
def gradient_by(solve, **options):
    return jax.jit(jax.grad(loss_by(solve, **options)))


def distance(found, expected):
    return np.abs(found - expected).max() / np.abs(expected).max()


def problem(seed, shape, dtype=float):
    rng = np.random.default_rng(seed)
    i = np.arange(min(shape))
    values = pick(rng, SPECTRA)(i, rng) + 1e-9 / (1 + i)  # JAX's rule gives NaN at any tie.
    return with_values(rng, *shape, values, dtype), gaussian(rng, shape, dtype)


def power_law(shape=SHAPES["tall"], dtype=float):
    rng = np.random.default_rng(0)
    values = (1.0 + np.arange(min(shape))) ** -0.5
    return with_values(rng, *shape, values, dtype), gaussian(rng, shape, dtype)


def by_differences(loss, a, direction, step=1e-6):
    return (loss(a + step * direction) - loss(a - step * direction)) / (2 * step)


def test_the_shapes_reach_both_routes():
    assert [bool(sizes_for(RANK, min(x), False)) for x in SHAPES.values()] == [True, True, False]


@pytest.mark.parametrize(
    ("shape", "dtype", "center"),
    [
        ("tall", float, False),
        ("wide", complex, True),
        ("thin", complex, False),
        pytest.param("tall", complex, True, marks=pytest.mark.slow),
        pytest.param("wide", float, False, marks=pytest.mark.slow),
        pytest.param("thin", float, True, marks=pytest.mark.slow),
    ],
)
def test_the_gradient_is_lapacks(shape, dtype, center):
    for seed in range(25):
        a, w = problem(seed, SHAPES[shape], dtype)
        expected = gradient_by(by_lapack, center=center)(a, w)
        for scale in (1, 1e-140, 1e140):
            found = scale * gradient_by(ours, center=center)(scale * a, w)
            assert distance(found, expected) < 1e-5, (seed, scale)


def test_the_error_follows_rtol():
    a, w = power_law()
    expected = gradient_by(by_lapack)(a, w)
    gradient = jax.jit(lambda rtol: jax.grad(loss_by(ours, rtol=rtol))(a, w))
    errors = [distance(gradient(rtol), expected) for rtol in (1e-2, 1e-5, 1e-10)]
    np.testing.assert_array_less(errors, [1e-1, 1e-4, 1e-9])
    assert errors[0] > 1e4 * errors[2]


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.complex64, marks=pytest.mark.slow)])
def test_single_precision_under_strict_promotion(dtype):
    a, w = power_law(dtype=dtype)
    expected = gradient_by(by_lapack)(*(x.astype(np.promote_types(dtype, float)) for x in (a, w)))
    with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"):
        for scale in np.float32([1, 1e-20, 1e20]):
            found = np.asarray(gradient_by(ours, rtol=1e-4)(scale * a, w))
            assert found.dtype == dtype
            assert distance(scale * found, np.asarray(expected)) < 1e-3


@pytest.mark.parametrize("dtype", [float, pytest.param(complex, marks=pytest.mark.slow)])
def test_forward_mode_for_every_field_with_its_sign(dtype):
    a, direction = power_law(SHAPES["wide"], dtype)

    def fields(a):
        result = svd(a, RANK, center=True, rtol=1e-12)
        return (*result, result.mean, result.error)

    _, tangents = jax.jit(lambda a: jax.jvp(fields, (a,), (direction,)))(a)
    ends = zip(fields(a + 1e-6 * direction), fields(a - 1e-6 * direction), strict=True)
    for tangent, (after, before) in zip(tangents, ends, strict=True):
        assert distance(tangent, (after - before) / 2e-6) < 1e-6


@pytest.mark.parametrize("center", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_sparse_matrix(center):
    a, w = power_law(SHAPES["wide"])
    a = a * (np.random.default_rng(1).random(a.shape) < 0.3)
    a[:, 0] = 1 + w[:, 0]  # A full column is centred in another way.
    sparse = BCOO.fromdense(a)
    loss = loss_by(ours, center=center)
    found = jax.grad(lambda x: loss(BCOO((x, sparse.indices), shape=a.shape), w))(sparse.data)
    assert distance(found, gradient_by(by_lapack, center=center)(a, w)[*sparse.indices.T]) < 1e-5


@pytest.mark.slow
def test_under_vmap_and_scan_with_a_start():
    stack, ws = map(np.stack, zip(*(problem(i, SHAPES["tall"]) for i in range(3)), strict=True))
    expected = np.stack([gradient_by(by_lapack)(a, w) for a, w in zip(stack, ws, strict=True)])
    first = svd(jnp.asarray(stack[0]), RANK)

    def scanned(stack):
        def step(last, pair):
            result = svd(pair[0], RANK, rtol=1e-6, start=last)
            return result, loss_by(lambda _: result)(*pair)

        return jax.lax.scan(step, first, (stack, ws))[1].sum()

    loss = loss_by(ours)
    for found in (
        jax.vmap(jax.grad(loss))(stack, ws),
        jax.grad(lambda stack: jax.vmap(loss)(stack, ws).sum())(stack),
        jax.grad(scanned)(stack),
    ):
        assert max(map(distance, found, expected)) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [float, complex])
def test_second_derivatives(dtype):
    a, w = power_law(dtype=dtype)
    gradient = functools.partial(jax.grad(loss_by(ours, rtol=1e-10)), w=w)
    expected = by_differences(lambda a: gradient_by(by_lapack)(a, w), a, w)
    assert distance(jax.jit(lambda a: jax.jvp(gradient, (a,), (w,))[1])(a), expected) < 1e-5
    in_reverse = jax.jit(jax.grad(lambda a: (gradient(a) * w).sum().real))
    assert distance(in_reverse(a), expected) < 1e-5


@pytest.mark.parametrize("shape", ["tall", "thin"])
def test_ties_among_the_kept_values_and_zero_padding(shape):
    n, d = SHAPES[shape]

    def loss(solve, w, a):
        u, s, vt = solve(a)
        return ((u @ (u.T @ a) + w @ (vt.T @ vt)) * w).sum() + (s**3).sum()

    gradient = jax.jit(jax.grad(functools.partial(loss, ours), argnums=1))
    for seed in range(20):
        rng = np.random.default_rng(seed)
        values = np.concatenate([np.sort(rng.integers(1, 4, RANK)), 0.9 * rng.random(d - RANK)])
        a = with_values(rng, n, d, values) if seed else np.eye(n, d) * values
        w, direction = gaussian(rng, (2, n, d))
        expected = by_differences(functools.partial(loss, by_lapack, w), a, direction)
        assert (gradient(w, a) * direction).sum() == pytest.approx(float(expected), rel=1e-4)

    for size in (0, 1, 3):  # The rank is below RANK.
        a = np.pad(gaussian(rng, (size, size)), ((0, n - size), (0, d - size)))
        assert np.abs(gradient(w, a)).max() < 1e4


def test_a_tie_with_the_next_value_is_finite_and_warns():
    (n, d), rng = SHAPES["tall"], np.random.default_rng(0)
    values, w = 1 / (1.0 + np.arange(d)), gaussian(rng, (n, d))
    for copies in (1, 50):
        values[RANK : RANK + copies] = values[RANK - 1]
        with pytest.warns(RuntimeWarning, match="tied with the next"):
            found = np.asarray(gradient_by(ours)(with_values(rng, n, d, values), w))
        assert np.abs(found).max() < 1e4


def test_an_inner_solve_that_is_cut_off_warns(monkeypatch):
    monkeypatch.setattr(derivative, "_MOST_STEPS", 1)
    with pytest.warns(RuntimeWarning, match="derivative of svd has not converged"):
        np.asarray(jax.grad(loss_by(ours, rank=5))(*power_law()))


def test_the_gradient_needs_no_other_array_of_the_matrixs_size():
    def loss(a):
        u, s, vt = ours(a)
        return (u**3).sum() + s.sum() + (vt**3).sum()

    a = jax.ShapeDtypeStruct((1500, 2000), float)
    memory = jax.jit(jax.grad(loss)).lower(a).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 0.3 * 8 * 1500 * 2000


def by_low_rank(a, rank):
    sketch = gaussian_sketch(jax.random.key(0), 2 * rank, len(a), dtype=float)
    return lsketch.low_rank(sketch, a, rank=rank, power_iterations=2)


@pytest.mark.slow
@pytest.mark.parametrize(("solve", "bond"), [(ours, 24), (by_low_rank, 24)])
def test_the_ising_models_energy_is_onsagers(solve, bond):
    energy = jax.jit(jax.grad(lambda beta: -log_partition(beta, solve, bond)))
    for beta in (0.3, 0.55):
        assert energy(beta) == pytest.approx(exact_energy(beta), abs=1e-3)


@pytest.mark.parametrize("rank_of_a", [2, 4, 6])
def test_low_ranks_gradient_is_exact_where_the_sketch_is_wider_than_the_rank_of_a(rank_of_a):
    rng = np.random.default_rng(0)
    a = np.pad(with_values(rng, 9, 9, 0.1 ** np.arange(rank_of_a)), (0, 31))
    direction, w = gaussian(rng, (2, 40, 40))
    rank = min(rank_of_a, 4)

    def loss(solve, a):
        u, s, vt = solve(a, rank)
        return ((u * s[None, :]) @ vt * w).sum()

    found = (jax.grad(functools.partial(loss, by_low_rank))(a) * direction).sum()
    expected = by_differences(functools.partial(loss, by_lapack), a, direction, step=1e-9)
    assert found == pytest.approx(float(expected), rel=1e-3)
