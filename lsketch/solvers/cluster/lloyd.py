"""k-means on points of few dimensions: greedy k-means++ and Lloyd's iterations, compiled."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from lsketch.backend.arrays import matmul, reciprocal
from lsketch.backend.control import cond, fori_loop, while_loop


class Partition(NamedTuple):
    """The result of one run. Its fields are as in `Clustering`."""

    labels: Int[Array, " n"]
    cost: Float[Array, ""]
    converged: Bool[Array, ""]


class _State(NamedTuple):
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
        return cond(is_empty.any(), lambda: _refill(points, centers, labels), lambda: labels)

    def step(last: _State) -> _State:
        labels = assign(last.centers)
        counts = jnp.bincount(labels, length=clusters).astype(points.dtype)[:, None]
        moved = jax.ops.segment_sum(points, labels, clusters) / counts
        explained = (counts * moved**2).sum()
        movement = ((moved - last.centers) ** 2).sum()
        # Repeated points can swap clusters for ever, but then the cost no longer falls.
        converged = (movement <= threshold) | (explained <= last.explained)
        return _State(moved, labels, explained, converged, last.steps + 1)

    def goes_on(last: _State) -> Array:
        return ~last.converged & (last.steps < max_steps) & ~jnp.isnan(last.explained)

    labels = jnp.zeros(len(points), jnp.int32)
    start = _State(centers, labels, explained=-1.0, converged=False, steps=0)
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
