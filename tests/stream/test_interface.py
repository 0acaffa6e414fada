import functools
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import lsketch
from lsketch import frequent_directions, stream
from lsketch.stream.interface import METHODS
from tests.reference import FORMS, normal

A = normal(0, 150, 12) * np.linspace(2, 0.2, 12, dtype=np.float32)[None, :]
KEYS = jax.random.split(jax.random.key(0))
KINDS = ["lazy_fd", "fast_fd", "norm", "priority", "varopt", "signs", "osnap"]


def empty(method, key=KEYS[0], width=12, **options):
    return stream.init(key, method, size=6, width=width, **options)


def gram(state):
    b = np.asarray(stream.read(state), np.float64)
    return b.T @ b


def assert_same(state, other):
    np.testing.assert_allclose(gram(state), gram(other), atol=1e-4 * gram(other).max())


@pytest.mark.parametrize("method", KINDS)
def test_every_form_of_block_gives_the_same(method):
    expected = stream.update(empty(method), A)
    for form in FORMS.values():
        assert_same(stream.update(empty(method), form(A)), expected)
    integers = (20 * A).astype(np.int8)
    assert_same(*(stream.update(empty(method), a) for a in (integers, integers.astype(float))))


@pytest.mark.parametrize("method", ["lazy_fd", "fd", "priority", "signs", "hashing", "osnap"])
def test_the_cuts_between_blocks_do_not_matter(method):
    state = empty(method)
    for block in (
        A[:0],
        A[:1],
        [],
        A[1],
        BCOO.fromdense(A[2]),
        A[3:100].tolist(),
        A[100:149],
        A[149:],
    ):
        state = stream.update(state, block)
    assert_same(state, stream.update(empty(method), A))


@pytest.mark.parametrize("method", KINDS)
def test_new_lengths_compile_nothing_and_the_state_does_not_grow(method, count_compilations):
    forms = (np.asarray, scipy.sparse.csr_array, jax.device_put)
    start = state = empty(method)
    for form in 2 * forms:
        state = stream.update(state, form(A[:5]))
    blocks = [form(normal(n, n, 12)) for n in (1, 17, 2500) for form in forms]
    assert count_compilations(lambda: [stream.update(state, block) for block in blocks]) == 0
    assert jax.tree.map(jnp.shape, state) == jax.tree.map(jnp.shape, start)


@pytest.mark.parametrize("method", METHODS)
def test_an_empty_stream_and_rows_of_zeros_read_as_zero(method):
    start = empty(method)
    for state in (start, stream.update(start, 0 * A), stream.merge(start, start)):
        np.testing.assert_array_equal(stream.read(state), np.zeros((6, 12)))


@pytest.mark.parametrize("method", METHODS)
def test_a_saved_stream_resumes(method, tmp_path):
    state = stream.update(empty(method), A[:100])
    lsketch.save(tmp_path / "state.npz", state)
    resumed, expected = (
        stream.update(s, A[100:]) for s in (lsketch.load(tmp_path / "state.npz"), state)
    )
    np.testing.assert_array_equal(stream.read(resumed), stream.read(expected))


@pytest.mark.parametrize(
    ("method", "name", "value"),
    [
        ("fd", "filled", 7),
        ("fd", "filled", 1),
        ("fd", "shrinkage", np.nan),
        ("fd", "size", 10**12),
        ("lazy_fd", "alpha", 2.0),
        ("varopt", "count", 1),
        ("varopt", "marks", np.ones(5)),
        ("osnap", "method", "other"),
    ],
)
def test_a_damaged_state_is_refused(method, name, value, tmp_path):
    lsketch.save(path := tmp_path / "state.npz", stream.update(empty(method), A))
    with np.load(path) as file:
        arrays = dict(file) | {name: value}
    np.savez(path, **arrays)
    with pytest.raises(ValueError, match="is damaged"):
        lsketch.load(path)


@pytest.mark.parametrize("method", KINDS)
@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_any_scale(method, scale):
    scaled, plain = (stream.update(empty(method), a) for a in (A * np.float32(scale), A))
    np.testing.assert_allclose(gram(scaled) / scale**2, gram(plain), atol=1e-3 * gram(plain).max())


@pytest.mark.parametrize("method", ["lazy_fd", "varopt", "hashing"])
def test_a_bad_block_is_refused_and_the_state_goes_on(method):
    state = stream.update(empty(method), A[:100])
    before, spoiled = gram(state), np.vstack([np.tile(A, (20, 1)), np.full(12, np.inf)])
    for block, message in [
        (A[:, :5], "12 entries, but the block's have 5"),
        (A[None], "must be rows"),
        (spoiled, "NaN or infinity"),
        (scipy.sparse.csr_array(spoiled), "NaN or infinity"),
        (A.astype(float) * 1e300, "too large for float32"),
        (A.astype(float) * 1e-40, "too small for float32"),
        (np.full((900, 12), 3e38), "too large for float32"),
    ]:
        with pytest.raises(ValueError, match=message):
            stream.update(state, block)
    np.testing.assert_array_equal(gram(state), before)
    assert np.isfinite(gram(stream.update(state, A[100:]))).all()


@pytest.mark.parametrize("method", KINDS)
def test_under_jit_vmap_and_scan(method):
    def whole(blocks):
        state, _ = jax.lax.scan(lambda *step: (stream.update(*step), None), empty(method), blocks)
        return stream.read(state)

    blocks = np.stack([A, A]).reshape(2, 3, 50, 12)
    blocks[1, 0, 0, 0] = np.nan
    good, bad = jax.jit(jax.vmap(whole))(blocks)
    assert np.isnan(bad).any()
    expected = functools.reduce(stream.update, blocks[0], empty(method))
    if method in ("norm", "varopt"):  # their draws depend on the length of a chunk
        assert (good**2).sum() == pytest.approx((A**2).sum(), rel=1e-4)
    else:
        np.testing.assert_allclose(good.T @ good, gram(expected), atol=0.05)


@pytest.mark.parametrize("kind", ["memory_map", "sparse"])
def test_a_long_matrix_is_never_loaded_whole(kind, tmp_path):
    shape = 40_000, 500  # 80 MB as float32
    a = scipy.sparse.eye_array(*shape, dtype=np.uint8, format="csr")
    if kind == "memory_map":
        a = np.lib.format.open_memmap(tmp_path / "a.npy", "w+", np.uint8, shape)
        np.fill_diagonal(a, 1)
    frequent_directions(a[:10], size=4)
    tracemalloc.start()
    b = frequent_directions(a, size=4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 19e6
    np.testing.assert_allclose(b @ b.T, np.eye(4), atol=1e-4)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("method", KINDS)
def test_dtypes_with_x64(method):
    for dtype in (np.float32, np.float64):
        states = [stream.update(empty(method, key, dtype=dtype), A) for key in KEYS]
        assert stream.read(stream.merge(*states)).dtype == dtype


def test_the_one_call_form_takes_blocks():
    blocks = (block for block in [[], *np.array_split(A, 7)])
    np.testing.assert_array_equal(
        frequent_directions(blocks, size=6), frequent_directions(A, size=6)
    )
    assert frequent_directions(A[:0], size=6).shape == (6, 12)
    assert frequent_directions(iter([]), size=6).shape == (6, 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: empty("svd"), "Unknown method"),
        (lambda: empty("fd", alpha=0.5), "left out for the method 'fd'"),
        (lambda: empty("varopt", alpha=0.5), "has no alpha"),
        (lambda: empty("hashing", nonzeros=2), "leave it out"),
        (lambda: empty("hashing", key=None), "random key"),
        (lambda: frequent_directions(A, size=4, alpha=1.5), "from 0 to 1"),
        (lambda: frequent_directions("a.npy", size=4), "mmap_mode"),
        (lambda: frequent_directions(A * 1j, size=4), "complex"),
        (lambda: stream.update(A, empty("fd")), "pass it first"),
        (lambda: stream.error_bound(empty("norm")), "Frequent Directions"),
        (lambda: stream.merge(empty("fd"), empty("isvd")), "same arguments"),
        (lambda: stream.merge(empty("fd"), empty("fd", width=3)), "same arguments"),
        (lambda: stream.merge(*2 * [stream.update(empty("signs"), A)]), "one key"),
        (
            lambda: functools.reduce(
                stream.merge, 2 * [stream.update(empty("signs"), A)], empty("signs", KEYS[1])
            ),
            "one key",
        ),
        (lambda: stream.update(empty("norm").replace(count=jnp.int32(2**31 - 9)), A), "at most"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
