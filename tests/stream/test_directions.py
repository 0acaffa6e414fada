import functools
import itertools

import jax
import numpy as np
import pytest

from lsketch import frequent_directions, stream
from lsketch.io import adversarial, random_noisy
from lsketch.metrics import covariance_error, projection_error
from lsketch.stream.directions import Rule, _follow_subspace, exact_step
from tests.reference import normal, with_spectrum

SIZE, WIDTH, ALPHA = 8, 24, 0.5
STRENGTHS = {
    "lazy_fd": 4,
    "fd": 8,
    "fast_fd": 4,
    "alpha_fd": 4,
    "fast_alpha_fd": 2,
    "isvd": 0,
    "space_saving": 3.5,
    "compensative_fd": 8,
}
RAMP = np.linspace(0, 1, 300, dtype=np.float32)[:, None]
STREAMS = {
    "noise": normal(0, 300, WIDTH),
    "steep": with_spectrum(1, 300, WIDTH, 0.6 ** np.arange(WIDTH)),
    "growing": normal(2, 300, WIDTH) * 100**RAMP,
    "heavy_tails": normal(3, 300, WIDTH) ** 5,
    "adversarial": np.asarray(adversarial(jax.random.key(0), 300, WIDTH, first=20, second=2)),
    "drip": np.vstack([9 * np.eye(WIDTH)[:SIZE], np.tile(np.eye(WIDTH)[-1], (292, 1))]),
    "cycle": np.eye(WIDTH)[np.arange(300) % (SIZE + 1)],
}


def empty(method, size=SIZE, width=WIDTH, **options):
    alpha = ALPHA if "alpha" in method or method == "lazy_fd" else None
    return stream.init(None, method, size=size, width=width, alpha=alpha, **options)


def assert_within_bounds(state, a, strength):
    a, b = np.asarray(a, np.float64), np.asarray(stream.read(state), np.float64)
    squares = np.linalg.svd(a, compute_uv=False) ** 2
    slack, earned = 5e-5 * squares[0], float(stream.error_bound(state))
    gap = np.linalg.eigvalsh(a.T @ a - b.T @ b)
    assert np.abs(gap).max() <= earned
    earned -= float(state.rounding) ** 2  # the guarantees leave rounding out
    if state.method in ("space_saving", "compensative_fd"):
        assert (b**2).sum() == pytest.approx(squares.sum(), rel=1e-3)
    else:
        assert gap.min() >= -slack
    for k in range(int(np.ceil(strength))):
        tail, top = squares[k:].sum(), np.linalg.svd(b)[2][:k]
        stated = np.abs(gap).max() if state.method == "space_saving" else earned
        assert stated <= tail / (strength - k) + slack
        assert ((a - a @ top.T @ top) ** 2).sum() <= tail * strength / (strength - k) + slack


@pytest.mark.parametrize("method", STRENGTHS)
def test_the_bounds_hold_after_every_prefix(method):
    for a in STREAMS.values():
        state, ends = empty(method), [0, 1, 7, 8, 9, 40, 72, 73, 150, 170, 299, 300]
        for start, stop in itertools.pairwise(ends):
            state = stream.update(state, a[start:stop])
            assert_within_bounds(state, a[:stop], STRENGTHS[method])


@pytest.mark.parametrize("method", STRENGTHS)
def test_the_bounds_hold_after_any_order_of_merges(method):
    rng = np.random.default_rng(0)
    for a in 2 * list(STREAMS.values()):
        parts = np.split(a, np.sort(rng.integers(0, len(a), 5)))
        states = [stream.update(empty(method), part) for part in parts]
        while len(states) > 1:
            states.append(stream.merge(*(states.pop(rng.integers(len(states))) for _ in range(2))))
        assert_within_bounds(states[0], a, STRENGTHS[method])


def as_in_the_paper(method, a):
    """Algorithm 2.1, except that a full buffer waits for the next row."""
    b, total = np.zeros((0, WIDTH)), 0
    for row in a:
        if len(b) == SIZE:
            _, s, vt = np.linalg.svd(b, full_matrices=False)
            first = 7 if method == "isvd" else 4 if "alpha" in method else 0
            delta = s[{"fast_fd": 3, "fast_alpha_fd": 5}.get(method, 7)] ** 2
            squares = np.maximum(s**2 - delta * (np.arange(SIZE) >= first), 0)
            if method == "space_saving":
                squares = np.r_[s[:-2] ** 2, 0, s[-1] ** 2 + s[-2] ** 2]
            b, total = (np.sqrt(squares)[:, None] * vt)[squares > 1e-9], total + delta
        b = np.vstack([b, row])
    return b.T @ b + (method == "compensative_fd") * total * np.linalg.pinv(b) @ b


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("method", list(STRENGTHS)[1:])
def test_each_rule_is_the_papers(method):
    a = normal(0, 40, WIDTH, dtype=np.float64)
    b = np.asarray(stream.read(stream.update(empty(method, dtype=np.float64), a)))
    np.testing.assert_allclose(b.T @ b, as_in_the_paper(method, a), atol=1e-7)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("method", list(STRENGTHS)[1:-1])
@pytest.mark.parametrize("margin", [0, 1], ids=["by_gram", "by_svd"])
@pytest.mark.parametrize("xp", [np, jax.numpy], ids=["numpy", "jax"])
def test_one_step_is_the_papers_on_either_backend(method, margin, xp):
    a = normal(0, SIZE, WIDTH, dtype=np.float64)
    rule = Rule(method, SIZE, empty(method).alpha)
    mixing, _, lost = exact_step(xp.asarray(a), xp.asarray(a @ a.T), rule, margin)
    assert isinstance(mixing, xp.ndarray)
    b, expected = np.asarray(mixing) @ a, as_in_the_paper(method, np.vstack([a, 0 * a[0]]))
    np.testing.assert_allclose(b.T @ b, expected, atol=1e-10)
    assert lost == pytest.approx((a**2).sum() - expected.trace(), abs=1e-10)


@pytest.mark.parametrize("method", STRENGTHS)
def test_reading_includes_the_rows_in_the_buffer(method):
    b = frequent_directions(np.diag([1, 1, 100]), size=2, method=method)
    assert abs(b[0, 2]) == pytest.approx(100, rel=1e-3)


@pytest.mark.parametrize("method", ["lazy_fd", "fd", "isvd", "space_saving", "compensative_fd"])
def test_a_stream_of_low_rank_is_kept_exactly(method):
    spaced = np.zeros((300, WIDTH), np.float32)
    spaced[::60] = normal(0, 5, WIDTH)
    for a in (normal(1, 300, 3) @ normal(2, 3, WIDTH), spaced, np.ones((300, WIDTH), np.uint8)):
        assert covariance_error(a, stream.read(stream.update(empty(method), a))) < 1e-4
    narrow = normal(3, 200, 3)
    assert covariance_error(narrow, frequent_directions(narrow, size=SIZE, method=method)) < 1e-4


@pytest.mark.parametrize("mean", [0, 30, 3000])
def test_a_large_mean_hides_no_signal(key, mean):
    a = np.asarray(random_noisy(key, 2000, 100, signal=8)) + np.float32(mean)
    assert projection_error(a, frequent_directions(a, size=20), rank=6) < 1.002


@pytest.mark.parametrize("alpha", [0.2, 1])
def test_steps_without_an_eigendecomposition_keep_the_bounds(key, alpha):
    quiet = np.asarray(random_noisy(key, 1500, 100, signal=8))
    drip = 0.3 * normal(0, 1500, 1) * np.eye(100)[0]
    for a in (quiet, np.vstack([quiet, drip + 0.1 * normal(1, 1500, 100)])):
        state = stream.update(stream.init(None, "lazy_fd", size=20, width=100, alpha=alpha), a)
        assert_within_bounds(state, a, alpha * 20)
    rule = Rule("lazy_fd", 20, 0.2)
    rows = np.vstack([frequent_directions(quiet, size=20), quiet[: rule.capacity - 20]])
    mixing, delta, is_enough = _follow_subspace(rows @ rows.T, rule, 1e-3)
    dropped = np.linalg.norm(rows - mixing.T @ mixing @ rows, 2) ** 2
    assert is_enough
    assert dropped <= delta <= 1.5 * dropped


def test_the_papers_findings(key):
    noisy, hostile = random_noisy(key, 1500, 100, signal=12), adversarial(key, 1500, 100, first=80)

    def error(a, method):
        return covariance_error(a, frequent_directions(a, size=20, method=method))

    on_noisy, on_hostile = functools.partial(error, noisy), functools.partial(error, hostile)
    assert on_noisy("lazy_fd") < 1.2 * on_noisy("isvd")
    assert on_noisy("isvd") < on_noisy("alpha_fd") < on_noisy("fd")
    assert on_hostile("isvd") > 3 * max(map(on_hostile, ("fd", "alpha_fd", "lazy_fd")))


def test_a_long_steep_stream_keeps_its_bound_and_its_weak_directions():
    a = normal(0, 30_000, 120) * (1 / np.arange(1, 121, dtype=np.float32) ** 1.5)
    state = stream.update(stream.init(None, "lazy_fd", size=20, width=120, alpha=0.1), a)
    b, gram = np.asarray(stream.read(state), float), a.T.astype(float) @ a
    assert np.linalg.norm(gram - b.T @ b, 2) <= stream.error_bound(state)
    np.testing.assert_allclose((b[:10] ** 2).sum(axis=1), np.linalg.eigvalsh(gram)[:-11:-1], 1e-3)
