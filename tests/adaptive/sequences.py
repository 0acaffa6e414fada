"""The true excess, and seeded sequences in which what is new is orthogonal to all before it."""

import numpy as np
import scipy.sparse

import lsketch
from tests.reference import assert_orthonormal, rebuild, truncate


def excesses(matrices, results, rank):
    """Checks the form of the results. Errors within the rounding of float32 count as none."""
    values = []
    for a, factors in zip(matrices, results, strict=True):
        a = np.float64(a.toarray() if scipy.sparse.issparse(a) else a)
        assert [x.shape for x in factors] == [(len(a), rank), (rank,), (rank, a.shape[1])]
        assert_orthonormal(factors.u, 1e-4)
        assert_orthonormal(factors.vt.T, 1e-4)
        vt = np.asarray(factors.vt)
        assert (vt.max(axis=1) >= -vt.min(axis=1)).all()  # the signs of scikit-learn
        best, error = (np.linalg.norm(a - x) for x in (truncate(a, rank), rebuild(factors)))
        rounding = 2e-6 * np.linalg.norm(a)
        values.append(error / np.hypot(best, rounding) - 1 if error else 0)
    return np.maximum(values, 0)


def unstacked(factors):
    return [
        lsketch.solvers.LowRank(*parts) for parts in zip(*map(np.asarray, factors), strict=True)
    ]


def scattered_events(rng, n, d):
    """Nearly all entries are zero."""
    density = rng.choice([0.001, 0.003, 0.02])
    return [rng.lognormal(size=(n, d)) * (rng.random((n, d)) < density) for _ in range(16)]


def moving_patch(rng, n, d):
    """One patch on zeros, which jumps, and gets brighter or dimmer."""
    return [_placed(rng, n, d, 10 ** rng.uniform(-2, 0) * rng.random((60, 60))) for _ in range(12)]


def blocks_that_switch(rng, n, d):
    """Blocks along the diagonal, of low rank, each of which is on or off."""
    count = rng.integers(6, 14)
    height, width = n // count, d // count
    blocks = [_decaying(rng, height, width, rng.uniform(0.3, 0.9)) for _ in range(count)]
    is_on, matrices = rng.random(count) < 0.5, []
    for _ in range(16):
        is_on = rng.permutation(is_on) if rng.random() < 0.4 else is_on
        a = np.zeros((n, d))
        for index in np.flatnonzero(is_on):
            a[index * height :, index * width :][:height, :width] = blocks[index]
        matrices.append(a)
    return matrices


def objects_beside_a_scene(rng, n, d):
    """A bright, steady scene in one corner, and objects of its weaker strengths in the other."""
    scene = _scene(rng, n, d)
    matrices, objects = [], 0
    for _ in range(20):
        if rng.random() < 0.5:
            objects = np.zeros((n, d))
            for _ in range(rng.integers(0, 4)):
                shape = rng.integers(3, 20, 2)
                patch = 10 ** rng.uniform(-1.2, 0) * _decaying(rng, *shape, 0.3)
                objects[n // 2 :, d // 2 :] += _placed(rng, n - n // 2, d - d // 2, patch)
        matrices.append(scene + objects)
    return matrices


def an_object_fades_in(rng, n, d):
    """It does so while the scene's own detail fades out, so that the error need not grow."""
    scene, detail, patch = _scene(rng, n, d), np.zeros((n, d)), np.zeros((n, d))
    detail[: n // 2, : d // 2] = rng.normal(size=(n // 2, d // 2))
    patch[n // 2 :, d // 2 :] = _decaying(rng, n - n // 2, d - d // 2, 0)
    energy = 10 ** rng.uniform(-1.5, 0.5)
    detail /= np.linalg.norm(detail)
    shares = np.clip(np.arange(-3, 21) / rng.choice([1, 4, 20]), 0, 1)
    return [
        scene + (energy * x) ** 0.5 * patch + (energy * (1 - x)) ** 0.5 * detail for x in shares
    ]


def rotated(rng, n, d):
    """One of the others in random coordinates, where no entry is zero."""
    matrices = rng.choice([blocks_that_switch, objects_beside_a_scene])(rng, n, d)
    left, right = (np.linalg.qr(rng.normal(size=(size, size)))[0] for size in (n, d))
    return [left @ a @ right for a in matrices]


def _decaying(rng, n, d, ratio):
    u, _, vt = np.linalg.svd(rng.normal(size=(n, d)), full_matrices=False)
    return u * ratio ** np.arange(len(vt)) @ vt


def _placed(rng, n, d, patch):
    a = np.zeros((n, d))
    top, left = rng.integers(0, np.subtract((n, d), patch.shape) + 1)
    a[top:, left:][: len(patch), : patch.shape[1]] = patch
    return a


def _scene(rng, n, d):
    a = np.zeros((n, d))
    u, _, vt = np.linalg.svd(rng.normal(size=(n // 2, d // 2)), full_matrices=False)
    spectrum = np.arange(1, len(vt) + 1) ** -rng.uniform(0.5, 1.5)
    spectrum[0] = 30
    a[: n // 2, : d // 2] = u * spectrum @ vt
    return a


KINDS = [
    scattered_events,
    moving_patch,
    blocks_that_switch,
    objects_beside_a_scene,
    an_object_fades_in,
    rotated,
]
