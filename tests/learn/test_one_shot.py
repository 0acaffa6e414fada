import jax
import numpy as np
import pytest
import scipy.sparse

from lsketch import count_sketch
from lsketch.learn import (
    column_sampling_sketch,
    compress,
    exact_svd_sketch,
    few_shot_loss,
    one_shot_sketch,
)
from tests.reference import dense, mean_excess, normal

A = normal(0, 30, 12) * 0.7 ** np.arange(12, dtype=np.float32)


def singular_vector_of(bucket):
    """Which left singular vector of its rows a bucket holds, and their singular values."""
    u, s, _ = np.linalg.svd(A[bucket != 0], full_matrices=False)
    cosines = np.abs(bucket[bucket != 0] @ u) / np.linalg.norm(bucket)
    assert cosines.max() == pytest.approx(1, abs=1e-4)
    return cosines.argmax(), s


@pytest.mark.parametrize(("vectors", "size", "tops"), [(1, 4, 4), (2, 6, 3), (2, 5, 3)])
def test_buckets_hold_singular_vectors_of_their_blocks(key, vectors, size, tops):
    matrix = dense(one_shot_sketch(key, A, size=size, vectors=vectors))
    assert [singular_vector_of(row)[0] == 0 for row in matrix] == [i < tops for i in range(size)]
    assert ((matrix[:tops] != 0).sum(axis=0) == 1).all()


def test_the_second_vector_is_drawn_by_its_squared_singular_value():
    seconds = [dense(one_shot_sketch(jax.random.key(seed), A, size=2))[1] for seed in range(300)]
    drawn, s = (
        np.array([singular_vector_of(row)[0] for row in seconds]),
        singular_vector_of(seconds[0])[1],
    )
    assert np.mean(drawn == 1) == pytest.approx(s[1] ** 2 / (s[1:] ** 2).sum(), abs=0.1)


def test_the_exact_svd_sketch_is_optimal_for_its_own_matrix():
    assert mean_excess(exact_svd_sketch(scipy.sparse.csr_array(A), size=3), [A], 3) < 1e-6


def test_column_sampling_follows_the_squared_norms():
    a = np.diag([3.0, 1, 0])
    picks = [dense(column_sampling_sketch(jax.random.key(seed), a, size=1)) for seed in range(300)]
    np.testing.assert_allclose(np.mean(np.array(picks) != 0, axis=0), [[0.9, 0.1, 0]], atol=0.06)
    np.testing.assert_allclose([np.linalg.norm(pick @ a) for pick in picks], 3, rtol=1e-5)


@pytest.mark.parametrize("a", [0 * A, A[:3, :1], 1e30 * A], ids=["zero", "small", "huge"])
def test_awkward_matrices(key, a):
    sketches = [make(key, a, size=7) for make in (one_shot_sketch, column_sampling_sketch)]
    for sketch in (*sketches, exact_svd_sketch(a, size=7)):
        assert sketch.shape == (7, len(a))
        assert np.isfinite(dense(sketch)).all()


def test_the_few_shot_loss_follows_its_definition(key):
    sketch, u = count_sketch(key, 5, 30), np.linalg.svd(A, full_matrices=False)[0]
    matrix = jax.tree.map(lambda leaf: leaf[0], compress(key, [A], size=5))
    product = u[:, :3].T @ dense(sketch).T @ dense(sketch) @ u
    losses = [((scale * product - np.eye(3, 12)) ** 2).sum() for scale in np.linspace(1, 0, 999)]
    assert few_shot_loss(sketch, matrix, rank=3) == pytest.approx(losses[0], rel=1e-3)
    assert few_shot_loss(sketch, matrix, rank=3, best_scale=True) == pytest.approx(
        min(losses), rel=1e-3
    )
