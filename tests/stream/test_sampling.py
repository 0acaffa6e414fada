import jax
import numpy as np
import pytest
import scipy.sparse

from lsketch import certify, sample_rows, stream
from lsketch.stream.sampling import SAMPLING_METHODS
from tests.reference import FORMS, dense, normal, truncate

A = normal(0, 24, 5) * np.exp(0.8 * normal(1, 24, 1))
SQUARES, SIZE, TRIALS = (A.astype(float) ** 2).sum(axis=1), 6, 4000
KEYS = jax.random.split(jax.random.key(0), TRIALS)
ONE_PASS = ["norm", "priority", "varopt"]


def sample(method, a=A, key=KEYS[0], size=SIZE):
    return sample_rows(key, a, size=size, method=method, rank=None if method in ONE_PASS else 2)


def in_blocks_and_merged(method, key, a=A):
    first, second = (
        stream.init(part, method, size=SIZE, width=a.shape[1]) for part in jax.random.split(key)
    )
    first = stream.update(stream.update(first, a[:4]), a[4:13])
    return stream.update(stream.merge(first, stream.update(second, a[13:21])), a[21:])


def assert_unbiased(estimates, expected):
    estimates = np.asarray(estimates, np.float64)
    error = estimates.std(axis=0) / len(estimates) ** 0.5
    assert (
        np.abs(estimates.mean(axis=0) - expected) <= 4.5 * error + 1e-4 * np.abs(expected)
    ).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", [*ONE_PASS, "signs", "hashing", "osnap"])
def test_streams_are_unbiased_through_blocks_and_merges(method):
    a = np.diag(np.sqrt(SQUARES + 0.5)) if method in ONE_PASS else A  # a diagonal shows each row
    a = jax.numpy.asarray(a)
    b = np.asarray(
        jax.jit(jax.vmap(lambda k: stream.read(in_blocks_and_merged(method, k, a))))(KEYS)
    )
    assert_unbiased(b.transpose(0, 2, 1) @ b, a.T @ a)


def chances(method):
    leverage = (np.linalg.svd(A)[0][:, :2] ** 2).sum(axis=1)
    residual = ((A - truncate(A, 2)) ** 2).sum(axis=1)
    ridge = np.diag(A @ np.linalg.inv(A.T @ A + residual.sum() / 2 * np.eye(5)) @ A.T)
    mixed = leverage / 2 + residual / residual.sum()
    scores = {"norm": SQUARES, "leverage": leverage, "mixed": mixed, "ridge": ridge}[method]
    return scores / scores.sum()


@pytest.mark.parametrize("method", ["norm", "leverage", "mixed", "ridge"])
def test_draws_with_replacement_have_the_papers_chances_and_weights(method):
    drawn, expected = sample(method, size=20_000), chances(method)
    counts = np.bincount(drawn.indices, minlength=len(A))
    assert (np.abs(counts - 20_000 * expected) <= 4.5 * np.sqrt(20_000 * expected) + 1).all()
    weights = (20_000 * expected[np.asarray(drawn.indices)]) ** -0.5
    np.testing.assert_allclose(drawn.weights, weights, rtol=1e-3)


def test_top_leverage_takes_the_highest():
    picked = sample("top_leverage")
    assert picked.indices.tolist() == np.argsort(-chances("leverage"))[:SIZE].tolist()
    assert picked.weights.tolist() == [1] * SIZE


@pytest.mark.parametrize("seed", range(8))
def test_varopt_keeps_the_frobenius_norm(seed):
    a = normal(seed, 5000, 5) * np.exp(seed * normal(9, 5000, 1))
    picked = sample("varopt", np.array_split(a, 3), KEYS[seed], size=50)
    assert len(set(picked.indices.tolist())) == 50
    assert np.linalg.norm(dense(picked) @ a) == pytest.approx(
        np.linalg.norm(a.astype(float)), rel=1e-5
    )


@pytest.mark.parametrize("method", ONE_PASS)
def test_indices_and_weights_rebuild_what_is_read(method, key):
    state = in_blocks_and_merged(method, key)
    picked = stream.read_sample(state)
    assert picked.shape == (SIZE, len(A))
    rebuilt = np.asarray(picked.weights)[:, None] * A[np.asarray(picked.indices)]
    np.testing.assert_allclose(stream.read(state), rebuilt, rtol=1e-5)


@pytest.mark.parametrize("method", SAMPLING_METHODS)
def test_fewer_non_zero_rows_than_samples(method):
    a = np.zeros((40, 5), np.int16)
    assert not sample(method, a).weights.any()
    a[[3, 17, 39]] = 10 * A[:3]
    picked = sample(method, scipy.sparse.csr_array(a))
    assert set(picked.indices[picked.weights > 0].tolist()) <= {3, 17, 39}
    assert np.isfinite(picked.weights).all()
    if method in ("priority", "varopt", "top_leverage"):
        np.testing.assert_allclose((picked @ a).T @ (picked @ a), a.T @ a, rtol=1e-5)


def test_an_empty_stream_gives_an_empty_sample():
    for rows in (A[:0], []):
        assert sample("varopt", rows).shape == (SIZE, 0)
    assert sample("ridge", A[:0]).shape == (SIZE, 0)


@pytest.mark.parametrize(("method", "factor", "size"), [("mixed", 5, 320), ("ridge", 6.83, 1280)])
def test_the_papers_sample_size_keeps_its_promise(method, factor, size):
    assert stream.sample_size(rank=2, epsilon=0.5, delta=0.2, method=method) == size
    a = normal(0, 2000, 8) ** 3
    errors = [certify(sample(method, a, key, size), a, rank=2).error for key in KEYS[:10]]
    assert np.mean(np.array(errors) > factor * 0.5) <= 0.2


@pytest.mark.slow
def test_sampled_products(key):
    a, b = A.T, normal(2, 24, 3)
    estimates = jax.vmap(lambda key: stream.sampled_product(key, a, b, size=SIZE))(KEYS)
    assert_unbiased(estimates, a @ b)
    bound = (a**2).sum() * (b**2).sum() / SIZE
    assert ((np.asarray(estimates) - a @ b) ** 2).sum(axis=(1, 2)).mean() <= bound
    for form in FORMS.values():
        product = stream.sampled_product(KEYS[0], form(a), form(b), size=SIZE)
        np.testing.assert_allclose(product, estimates[0], atol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sample_rows(KEYS[0], A, size=3, method="ridge"), "needs a rank"),
        (lambda: sample_rows(KEYS[0], A, size=3, rank=2), "has no rank"),
        (lambda: sample("ridge", A * np.nan), "NaN"),
        (lambda: sample("ridge", iter([A])), "whole matrix"),
        (lambda: stream.sample_size(rank=2, epsilon=0, delta=0.1), "between 0 and 1"),
        (lambda: stream.sampled_product(KEYS[0], A, A, size=3), "not defined"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
