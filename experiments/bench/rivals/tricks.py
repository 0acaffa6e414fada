"""Two simple ways to exploit similar matrices without a learned sketch.

`basis` and `project` use one fixed basis for all matrices. `follow` and `step` start each frame
from the previous frame's vectors. Both run on lsketch's kernels, so only the method differs.
"""

from collections.abc import Iterable, Sequence

import jax
import numpy as np

import lsketch
from lsketch.backend.on_jax import truncated_svd
from lsketch.runtime.blas_threads import one_blas_thread
from lsketch.sketches import gaussian_sketch


def basis(training: Sequence[np.ndarray], size: int) -> jax.Array:
    """The top right singular vectors of the training matrices, stacked and each at unit norm."""
    floats = (a.astype(np.float32) for a in training)
    gram = sum((a.T @ a).astype(np.float64) / (np.linalg.norm(a) ** 2 or 1) for a in floats)
    largest_first = np.linalg.eigh(gram).eigenvectors[:, ::-1]
    return jax.device_put(largest_first[:, :size].astype(np.float32))


@one_blas_thread()
def project(fixed: jax.Array, rank: int, a: np.ndarray) -> tuple:
    """The best approximation of `a` with rows in the span of `fixed`. It reads `a` once."""
    return jax.block_until_ready(_project(fixed, rank, a))


def follow(frames: Iterable[np.ndarray], size: int) -> lsketch.DenseSketch:
    """The last frame's top left vectors as a sketch, with each frame solved from the one before.

    The first frame starts from a Gaussian sketch, and takes two power iterations.
    """
    start = None
    for a in frames:
        iterations = 0
        if start is None:
            start = gaussian_sketch(jax.random.key(0), size, len(a))
            iterations = 2
        u = lsketch.low_rank(start, a, rank=size, power_iterations=iterations).u
        start = lsketch.DenseSketch(u.T)
    assert start is not None
    return start


def step(start: lsketch.DenseSketch, rank: int, a: np.ndarray) -> tuple:
    """The truncated SVD of `a` by one step of `follow`, which costs two dense products."""
    u, s, vt = map(np.asarray, lsketch.low_rank(start, a, rank=start.shape[0]))
    return u[:, :rank], s[:rank], vt[:rank]


@jax.jit(static_argnames="rank")
def _project(fixed: jax.Array, rank: int, a: jax.Array) -> tuple:
    u, s, vt = truncated_svd(a @ fixed, rank)
    return u, s, vt @ fixed.T
