"""Streams with `center=True`, against the matrix centred in float64."""

import dask
import dask.array as da
import jax
import numpy as np
import pytest
import scipy.sparse

import lsketch
from lsketch import stream
from tests.reference import normal

pytestmark = pytest.mark.quick

D, SIZE = 30, 10
START = stream.init(None, "lazy_fd", size=SIZE, width=D, center=True)


def drifting(mean, dtype=np.float32, count=5000):
    """The mean moves as the stream goes on, so the gaps between blocks matter."""
    drift = np.linspace(0, 6, count)[:, None] * normal(1, 1, D)
    return (mean + drift + normal(0, count, D) * 0.7 ** np.arange(D)).astype(dtype)


def check(state, a):
    a = a.astype(float)
    centered, b = a - a.mean(axis=0), np.asarray(stream.read(state), float)
    true = np.linalg.svd(centered, compute_uv=False)
    error = np.linalg.norm(centered.T @ centered - b.T @ b, 2)
    assert error <= stream.error_bound(state) <= (true[3:] ** 2).sum() + 1e-4 * true[0] ** 2
    np.testing.assert_allclose(np.linalg.norm(b[:4], axis=1), true[:4], rtol=1e-3)
    np.testing.assert_allclose(state.mean, a.mean(axis=0), rtol=2e-7, atol=1e-5)
    np.testing.assert_allclose(state.column_norms, np.linalg.norm(centered, axis=0), rtol=1e-3)
    assert state.count == len(a)


@pytest.mark.parametrize(("mean", "dtype"), [(0, np.float32), (1e4, np.float32), (1e9, np.float64)])
@pytest.mark.parametrize("blocks", [1, 70])
def test_one_pass_in_any_blocks(mean, dtype, blocks):
    a, state = drifting(mean, dtype), START
    for block in np.array_split(a, blocks):
        state = stream.update(state, block)
    check(state, a)


def test_merging_in_any_order_with_empty_and_single_rows():
    a = drifting(1e4)
    parts = [stream.update(START, part) for part in np.split(a, [0, 1, 900, 900, 4000])]
    for order in (parts, parts[::-1]):
        state = order[0]
        for part in order[1:]:
            state = stream.merge(state, part)
        check(state, a)


def test_saving_and_going_on(tmp_path):
    a = drifting(1e4)
    lsketch.save(tmp_path / "centred.npz", stream.update(START, a[:777]))
    check(stream.update(lsketch.load(tmp_path / "centred.npz"), a[777:]), a)
    lsketch.save(tmp_path / "plain.npz", stream.init(None, "fd", size=SIZE, width=D))
    for name, version in (("centred", 2), ("plain", 1)):  # an old release must not misread it
        with np.load(tmp_path / f"{name}.npz") as arrays:
            assert arrays["format_version"] == version


def test_under_scan():
    a = drifting(1e4)
    state, _ = jax.lax.scan(lambda s, x: (stream.update(s, x), None), START, a.reshape(50, -1, D))
    check(state, a)


@pytest.mark.parametrize("wrap", [scipy.sparse.csr_array, lambda a: da.from_array(a, (1300, D))])
def test_frequent_directions(wrap):
    a = drifting(1e4)
    with dask.config.set(scheduler="sync"):
        b, mean = lsketch.frequent_directions(wrap(a), size=SIZE, center=True, return_mean=True)
    true = np.linalg.svd(a - a.mean(axis=0, dtype=float), compute_uv=False)
    np.testing.assert_allclose(np.linalg.norm(b[:4], axis=1), true[:4], rtol=1e-3)
    np.testing.assert_allclose(mean, a.mean(axis=0, dtype=float), rtol=2e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: stream.init(jax.random.key(0), "norm", size=2, width=2, center=True), "centre"),
        (lambda: stream.merge(START, stream.init(None, "lazy_fd", size=SIZE, width=D)), "centred"),
        (lambda: stream.update(START.replace(count=2**31 - 2), np.ones((2, D))), "at most"),
        (lambda: stream.update(START, np.full((2, D), np.nan)), "NaN"),
        (lambda: lsketch.frequent_directions(np.eye(3), size=2, return_mean=True), "center=True"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
