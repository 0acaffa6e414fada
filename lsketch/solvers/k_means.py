"""k-means in the row space of a sketch, by greedy k-means++ and Lloyd's iterations."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from lsketch.backend.arrays import matmul, reciprocal
from lsketch.backend.on_jax import column_basis, fori_loop, rarely, while_loop
from lsketch.core.checks import check_count, check_key, check_number
from lsketch.core.matrices import Matrix, as_matrix
from lsketch.operators.base import Operator
from lsketch.operators.on_device import jit_if_traceable
from lsketch.operators.rounding import check_spread
from lsketch.runtime.meshes import on_any_mesh
from lsketch.sketches.base import Sketch, as_operator, check_sketch
from lsketch.sketches.sparse import SparseSketch
from lsketch.solvers.results import check_result


class Clustering(NamedTuple):
    """A partition of the rows of a matrix. No cluster is empty."""

    labels: Int[Array, " n"]
    """Each row's cluster, from 0 to `clusters - 1`."""
    centers: Float[Array, "clusters d"]
    """The mean of each cluster's rows."""
    cost: Float[Array, ""]
    """The sum of squared distances from the rows to their centres."""
    converged: Bool[Array, ""]
    """False if the best run was cut off at `max_steps`."""


@jit_if_traceable("clusters", "restarts")
def project_and_cluster(
    key: PRNGKeyArray,
    sketch: Sketch,
    a: Operator,
    clusters: int,
    restarts: int,
    max_steps: int,
    tolerance: float,
) -> Clustering:
    """Sketched k-means, from section 4.3 of the framework paper. S is the `sketch`.

    1. V is an orthonormal basis for the rows of `S A`.
    2. Cluster the rows of `A V`, which have as many dimensions as S has rows.
    3. Each centre is the mean of its cluster's rows in A.
    """
    v, in_span = column_basis(a.sketched_by(sketch).T)
    points = lax.stop_gradient(a.times(v * in_span[None, :]))
    labels, _, converged = best_partition(key, points, clusters, restarts, max_steps, tolerance)
    # The means are the product with a sketch that has a bucket for each cluster.
    shares = 1 / jnp.bincount(labels, length=clusters)[labels].astype(points.dtype)
    centers = a.sketched_by(SparseSketch(labels[None], shares[None], clusters))
    return Clustering(labels, centers, a.distance_to_rows(centers, labels), converged)


@on_any_mesh
def kmeans(
    key: PRNGKeyArray,
    sketch: Sketch,
    a: Matrix,
    *,
    clusters: int,
    restarts: int = 4,
    max_steps: int = 300,
    tolerance: float = 1e-4,
) -> Clustering:
    """Clusters the rows of `a` after projecting them on the row space of `sketch @ a`.

    The partition is found in the projection, by k-means++ and Lloyd's iterations; the centres and
    the cost are those of the original rows. With a CountSketch of order `clusters^2 / epsilon^2`
    rows, or any sketch stacked on one (`mixed_sketch`), projecting raises the cost by a factor of
    at most 1 + O(epsilon): section 4.3 and Theorem 4.6 of
    [A Framework for Learned CountSketch](https://openreview.net/forum?id=RDiiCiIH3_B).
    Learn the sketch with `learn_low_rank`, at a rank of `clusters`. Works under `jit` and `vmap`.

    Args:
        key: A JAX random key.
        sketch: Of shape (size, n).
        a: n points as a matrix of shape (n, d): NumPy, JAX, SciPy sparse or BCOO.
        clusters: At most n.
        restarts: How many runs to take the best of.
        max_steps: The most iterations of each run.
        tolerance: A run ends when the squared movement of its centres in one iteration, summed
            over the centres, is at most this share of the variance per projected coordinate.

    Returns:
        A `Clustering`, with labels of shape (n,) and centres of shape (clusters, d).

    Raises:
        ValueError: If the shapes do not fit, or `a` is not finite. Under a JAX transformation a
            non-finite `a` gives a NaN cost.

    Examples:
        >>> a = np.random.default_rng(0).normal(size=(200, 100))
        >>> a[:50] += 3
        >>> sketch = lsketch.count_sketch(key, 8, 200)  # projects 100 dimensions on 8
        >>> sorted(np.bincount(lsketch.kmeans(key, sketch, a, clusters=2).labels).tolist())
        [50, 150]
    """
    check_key(key)
    check_sketch(sketch)
    a = as_matrix(a, "a")
    operator = as_operator(sketch, a)
    clusters = check_count("clusters", clusters)
    if clusters > a.shape[0]:
        raise ValueError(f"clusters is {clusters}, but a has only {a.shape[0]} rows to cluster.")
    restarts = check_count("restarts", restarts)
    max_steps = check_count("max_steps", max_steps)
    check_number("tolerance", tolerance)
    result = project_and_cluster(key, sketch, operator, clusters, restarts, max_steps, tolerance)
    check_result(result.cost, sketch, a, power=2)
    check_spread(a, result.cost)
    return result


class Partition(NamedTuple):
    """The result of one run. Its fields are as in `Clustering`."""

    labels: Int[Array, " n"]
    cost: Float[Array, ""]
    converged: Bool[Array, ""]


class _LloydState(NamedTuple):
    """What one of Lloyd's iterations hands to the next."""

    centers: Float[Array, "k m"]
    labels: Int[Array, " n"]
    explained: Float[Array, ""] | float
    """The between-cluster sum of squares: the points' total sum of squares minus the cost."""
    converged: Bool[Array, ""] | bool
    steps: Int[Array, ""] | int


@jax.jit(static_argnames=("clusters", "restarts"))
def best_partition(
    key: PRNGKeyArray,
    points: Float[Array, "n m"],
    clusters: int,
    restarts: int,
    max_steps: int,
    tolerance: float,
) -> Partition:
    """The best of `restarts` runs. Its cost is for the points scaled to a largest entry of one."""
    # Distances come from inner products, so a large mean would cause cancellation.
    points *= reciprocal(jnp.abs(points).max())
    points -= points.mean(axis=0, keepdims=True)

    def run(key: PRNGKeyArray) -> Partition:
        return lloyd(points, kmeans_plus_plus(key, points, clusters), max_steps, tolerance)

    runs = lax.map(run, jax.random.split(key, restarts))
    return jax.tree.map(lambda field: field[runs.cost.argmin()], runs)


def kmeans_plus_plus(
    key: PRNGKeyArray, points: Float[Array, "n m"], clusters: int
) -> Float[Array, "k m"]:
    """First centres by k-means++ (Arthur and Vassilvitskii, 2007), each the best of a few draws."""
    norms = (points**2).sum(axis=1)
    draws_per_step = 2 + int(math.log(clusters))
    draws = jax.random.uniform(key, (clusters, draws_per_step), points.dtype)

    def distances_to(indices: Array) -> Array:
        products = matmul(points[indices], points.T)
        return jnp.maximum(norms[None, :] + norms[indices, None] - 2 * products, 0)

    def add_center(nearest: Array, draw: Array) -> tuple[Array, Array]:
        # A point is drawn in proportion to `nearest`, its squared distance to the nearest centre.
        cumulative = jnp.cumsum(nearest)
        candidates = (cumulative[None, :-1] <= draw[:, None] * cumulative[-1]).sum(axis=1)
        options = jnp.minimum(nearest[None, :], distances_to(candidates))
        best = options.sum(axis=1).argmin()
        return options[best], candidates[best]

    first = jnp.minimum((draws[0, :1] * len(points)).astype(int), len(points) - 1)
    _, others = lax.scan(add_center, distances_to(first)[0], draws[1:])
    return points[jnp.concatenate([first, others])]


def lloyd(
    points: Float[Array, "n m"], centers: Float[Array, "k m"], max_steps: int, tolerance: float
) -> Partition:
    """Lloyd's iterations on centred points, until the centres or the cost stop changing.

    The centres have stopped once their total squared movement is at most `tolerance` times the
    variance per coordinate.
    """
    clusters = len(centers)
    threshold = tolerance * (points**2).mean()

    def assign(centers: Array) -> Array:
        scores = (centers**2).sum(axis=1)[:, None] - 2 * matmul(centers, points.T)
        # Two plain reductions are several times faster than XLA's argmin.
        is_nearest = scores == scores.min(axis=0, keepdims=True)
        index = jnp.arange(clusters, dtype=jnp.int32)[:, None]
        labels = jnp.where(is_nearest, index, clusters - 1).min(axis=0)
        is_empty = jnp.bincount(labels, length=clusters) == 0
        return rarely(is_empty.any(), lambda: _refill(points, centers, labels), lambda: labels)

    def step(last: _LloydState) -> _LloydState:
        labels = assign(last.centers)
        counts = jnp.bincount(labels, length=clusters).astype(points.dtype)[:, None]
        moved = jax.ops.segment_sum(points, labels, clusters) / counts
        explained = (counts * moved**2).sum()
        movement = ((moved - last.centers) ** 2).sum()
        # Repeated points can swap clusters for ever, but then the cost no longer falls.
        converged = (movement <= threshold) | (explained <= last.explained)
        return _LloydState(moved, labels, explained, converged, last.steps + 1)

    def goes_on(last: _LloydState) -> Array:
        return ~last.converged & (last.steps < max_steps) & ~jnp.isnan(last.explained)

    labels = jnp.zeros(len(points), jnp.int32)
    start = _LloydState(centers, labels, explained=-1.0, converged=False, steps=0)
    end = while_loop(goes_on, step, start)
    cost = ((points - end.centers[end.labels]) ** 2).sum()
    return Partition(end.labels, cost, jnp.asarray(end.converged))


def _refill(points: Array, centers: Array, labels: Array) -> Array:
    """The labels after each empty cluster has taken one point from a cluster of several.

    It takes the point that is farthest from the centre to which it was assigned.
    """
    distances = ((points - centers[labels]) ** 2).sum(axis=1)

    def refill(cluster: Array, labels: Array) -> Array:
        counts = jnp.bincount(labels, length=len(centers))
        farthest = jnp.where(counts[labels] > 1, distances, -1).argmax()
        label = jnp.where(counts[cluster] == 0, cluster, labels[farthest])
        return labels.at[farthest].set(label.astype(labels.dtype))

    return fori_loop(0, len(centers), refill, labels)
