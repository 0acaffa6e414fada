import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from lsketch import DenseSketch, SparseSketch, count_sketch, low_rank, stack
from lsketch.sketches import gaussian_sketch
from tests.reference import (
    FORMS,
    algorithm_1,
    assert_orthonormal,
    dense,
    finite_differences,
    normal,
    rebuild,
    truncate,
    with_spectrum,
)

N, D, SIZE, RANK = 120, 40, 10, 4


@pytest.fixture
def sketch(key):
    return count_sketch(key, SIZE, N)


def decaying(seed=0):
    return with_spectrum(seed, N, D, 0.8 ** np.arange(D))


def assert_solves(sketch, a, rank=RANK):
    """Checks the layout, and that the error is that of Algorithm 1 in float64."""
    u, s, vt = low_rank(sketch, a, rank=rank)
    assert (u.shape, s.shape, vt.shape) == ((a.shape[0], rank), (rank,), (rank, a.shape[1]))
    assert (np.diff(s) <= 0).all()
    assert s[-1] >= 0
    assert_orthonormal(u)
    assert_orthonormal(vt.T)
    a = a.astype(np.float64)
    error, expected = (
        np.linalg.norm(a - x) for x in (rebuild((u, s, vt)), algorithm_1(dense(sketch), a, rank))
    )
    assert error == pytest.approx(expected, rel=1e-3, abs=2e-6 * np.linalg.norm(a))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("power_iterations", [0, 1, 3])
@pytest.mark.usefixtures("either_backend")
def test_matches_algorithm_1(sketch, form, power_iterations):
    a = decaying()
    result = low_rank(sketch, FORMS[form](a), rank=RANK, power_iterations=power_iterations)
    gram = a.astype(float) @ a.T.astype(float)
    powered = dense(sketch) @ np.linalg.matrix_power(gram, power_iterations)
    np.testing.assert_allclose(rebuild(result), algorithm_1(powered, a, RANK), atol=2e-6)
    assert result._fields == ("u", "s", "vt")


def with_zero_rows():
    return decaying() * (np.arange(N) % 20 == 0)[:, None]


HARD = {
    "zero": lambda: np.zeros((N, D), np.float32),
    "constant": lambda: np.full((N, D), 7, np.float32),
    "rank_below_k": lambda: with_spectrum(0, N, D, [3, 1]),
    "repeated_singular_values": lambda: with_spectrum(0, N, D, np.ones(8)),
    "zero_rows": with_zero_rows,
    "steep": lambda: with_spectrum(0, N, D, 0.1 ** np.arange(D)),
    "huge": lambda: decaying() * np.float32(1e35),
    "tiny": lambda: decaying() * np.float32(1e-28),
    "large_mean": lambda: decaying() + np.float32(100),
    "uint8": lambda: (128 + 500 * decaying()).astype(np.uint8),
    "uint16": lambda: (60_000 + 9000 * decaying()).astype(np.uint16),
    "float16": lambda: (60_000 + 9000 * decaying()).astype(np.float16),
    "fewer_columns_than_size": lambda: decaying()[:, :6],
    "as_many_columns_as_rank": lambda: decaying()[:, :RANK],
}


@pytest.mark.parametrize("name", HARD)
@pytest.mark.usefixtures("either_backend")
def test_hard_matrices(sketch, name):
    assert_solves(sketch, HARD[name]())


@pytest.mark.parametrize("name", HARD)
@pytest.mark.usefixtures("either_backend")
def test_power_iterations_reach_the_optimum_on_hard_matrices(sketch, name):
    a = HARD[name]()
    result = low_rank(sketch, a, rank=RANK, power_iterations=3)
    a = a.astype(float)
    best = np.linalg.norm(a - truncate(a, RANK))
    assert np.linalg.norm(a - rebuild(result)) <= 1.001 * best + 2e-6 * np.linalg.norm(a)


@pytest.mark.usefixtures("either_backend")
def test_a_small_signal_on_a_large_mean_is_resolved(sketch):
    a = (1e4 + 30 * decaying()).astype(np.float32)  # the signal is about 1e-5 of the whole
    result = low_rank(sketch, a, rank=RANK)
    expected = algorithm_1(dense(sketch), a, RANK)
    np.testing.assert_allclose(result.s, np.linalg.svd(expected)[1][:RANK], rtol=5e-3)


@pytest.mark.parametrize("used", [2, 7])
@pytest.mark.usefixtures("either_backend")
def test_empty_buckets_add_no_directions(sketch, used):
    assert_solves(sketch.replace(positions=sketch.positions % used), decaying())


@pytest.mark.usefixtures("either_backend")
def test_more_buckets_than_rows(key):
    assert_solves(count_sketch(key, 30, 8), normal(0, 8, 50))


@pytest.mark.usefixtures("either_backend")
def test_rank_equal_to_size(sketch):
    assert_solves(sketch, decaying(), rank=SIZE)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("scale", [1, 1e200, 1e-200])
@pytest.mark.usefixtures("either_backend")
def test_float64(sketch, scale):
    a = with_spectrum(0, N, D, 0.8 ** np.arange(D), np.float64)
    result = low_rank(sketch, scale * a, rank=RANK)
    expected = algorithm_1(dense(sketch), a, RANK)
    np.testing.assert_allclose(rebuild(result) / scale, expected, atol=1e-13, rtol=0)
    assert low_rank(sketch, a.astype(np.float32), rank=RANK).s.dtype == np.float32


@pytest.mark.parametrize("seed", range(5))
def test_a_stack_is_no_worse_than_its_parts(seed):
    parts = [draw(jax.random.key(seed), 5, N) for draw in (count_sketch, gaussian_sketch)]
    a = decaying(seed)
    *alone, together = (
        np.linalg.norm(a - rebuild(low_rank(sketch, a, rank=RANK)))
        for sketch in (*parts, stack(*parts))
    )
    assert together <= min(alone)


def test_gaussian_sketch_keeps_the_bound_of_halko_martinsson_and_tropp(key):
    a = decaying()
    solve = jax.vmap(lambda k: low_rank(gaussian_sketch(k, SIZE, N), a, rank=RANK))
    errors = [
        ((a - rebuild(f)) ** 2).sum() for f in zip(*solve(jax.random.split(key, 50)), strict=True)
    ]
    assert np.mean(errors) <= (1 + RANK / (SIZE - RANK - 1)) * ((a - truncate(a, RANK)) ** 2).sum()


def test_sparse_input_is_never_made_dense(key):
    n = 200_000
    a = scipy.sparse.coo_array(([5.0, 3.0], ([7, 99], [11, 4])), shape=(n, n))
    s = low_rank(count_sketch(key, 6, n), a, rank=2, power_iterations=1).s
    np.testing.assert_allclose(s, [5, 3], rtol=1e-5)


def test_jit_and_vmap(sketch):
    batch = np.stack([decaying(), with_zero_rows(), 0 * decaying(), decaying(1)])
    results = jax.jit(jax.vmap(lambda s, a: low_rank(s, a, rank=RANK), (None, 0)))(sketch, batch)
    for a, result in zip(batch, zip(*results, strict=True), strict=True):
        np.testing.assert_allclose(rebuild(result), algorithm_1(dense(sketch), a, RANK), atol=2e-6)


def test_scipy_matrix_inside_jit(sketch):
    a = scipy.sparse.csr_array(decaying())
    result = jax.jit(lambda s: low_rank(s, a, rank=RANK, power_iterations=2))(sketch)
    expected = low_rank(sketch, a, rank=RANK, power_iterations=2)
    np.testing.assert_allclose(rebuild(result), rebuild(expected), atol=2e-6)


@pytest.mark.usefixtures("either_backend")
def test_repeated_calls_are_not_compiled_again(sketch, count_compilations):
    other = count_sketch(jax.random.key(1), SIZE, N)
    sparse = [scipy.sparse.csr_array(a) for a in (decaying(), with_zero_rows())]
    for first, second in ((decaying(), decaying(1)), sparse):
        low_rank(sketch, first, rank=RANK)
        assert count_compilations(lambda a=second: low_rank(other, a, rank=RANK)) == 0


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("size", "power_iterations"), [(4, 0), (5, 0), (4, 2)])
def test_gradients_match_finite_differences(size, power_iterations):
    a, weights, values = (
        normal(i, *s, dtype=float) for i, s in enumerate([(12, 7), (12, 7), (1, 12)])
    )
    positions = np.arange(12)[None] % 4  # with size 5, one bucket is empty

    @jax.jit
    def objective(values, a):
        sketch = SparseSketch(positions, values, size)
        u, s, vt = low_rank(sketch, a, rank=2, power_iterations=power_iterations)
        return (((u * s[None, :]) @ vt) * weights).sum()

    by_values, by_a = jax.grad(objective, (0, 1))(values, a)
    np.testing.assert_allclose(
        by_values, finite_differences(lambda v: objective(v, a), values), atol=1e-6
    )
    np.testing.assert_allclose(
        by_a, finite_differences(lambda x: objective(values, x), a), atol=1e-6
    )


@jax.jit
def _gradient_of_factors(sketch, a):
    return jax.grad(lambda x: sum(f.sum() for f in low_rank(sketch, x, rank=RANK)))(a)


@pytest.mark.parametrize("name", ["zero", "constant", "rank_below_k", "repeated_singular_values"])
def test_gradients_are_finite_on_degenerate_matrices(sketch, name):
    assert np.isfinite(_gradient_of_factors(sketch, HARD[name]())).all()


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("form", ["numpy", "column_major", "jax", "csr_array", "bcoo"])
@pytest.mark.usefixtures("either_backend")
def test_non_finite_input_is_refused(sketch, bad, form):
    a = decaying()
    a[17, 3] = bad
    sketch = sketch.replace(values=sketch.values.at[0, 17].set(0))  # even in a row that is ignored
    with pytest.raises(ValueError, match="a contains NaN or infinity"):
        low_rank(sketch, FORMS[form](a), rank=RANK)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_non_finite_input_under_jit_gives_nan_for_that_matrix_alone(sketch, bad):
    batch = np.stack([decaying(), decaying()])
    batch[0, 17, 3] = bad
    for factor in jax.jit(jax.vmap(lambda a: low_rank(sketch, a, rank=RANK)))(batch):
        assert np.isnan(factor[0]).all()
        assert np.isfinite(factor[1]).all()


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"a": np.ones((N - 1, D))}, ValueError, "120 rows, but a has 119"),
        ({"a": np.ones(N)}, ValueError, "two axes"),
        ({"a": np.ones((N, 0))}, ValueError, "non-empty"),
        ({"a": np.ones((N, 3))}, ValueError, "rank of at most 3"),
        ({"a": np.full((N, D), 1e60)}, ValueError, "limits of float32"),
        ({"a": np.full((N, D), 1e-60)}, ValueError, "limits of float32"),
        ({"a": np.full((N, D), 3e38, np.float32)}, ValueError, "limits of float32"),
        ({"rank": SIZE + 1}, ValueError, "above the sketch's size"),
        ({"rank": 0}, ValueError, "at least 1"),
        ({"rank": 2.0}, TypeError, "integer"),
        ({"power_iterations": -1}, ValueError, "at least 0"),
        ({"sketch": np.ones((SIZE, N))}, TypeError, "DenseSketch"),
        ({"sketch": DenseSketch(jnp.full((SIZE, N), np.nan))}, ValueError, "sketch contains NaN"),
    ],
)
def test_bad_input(sketch, changes, error, message):
    with pytest.raises(error, match=message):
        low_rank(**{"sketch": sketch, "a": decaying(), "rank": RANK} | changes)


def test_a_traced_rank_names_the_fix(sketch):
    with pytest.raises(TypeError, match="static_argnames"):
        jax.jit(low_rank)(sketch, decaying(), rank=RANK)
