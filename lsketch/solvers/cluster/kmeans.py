"""k-means clustering in the row space of a sketch."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import scipy.sparse
from jax import lax
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from lsketch.backend.basis import column_basis
from lsketch.core.checks import check_count, check_key, check_number
from lsketch.core.matrices import Matrix, as_matrix
from lsketch.operators.products import ColumnMajor, Operand, jit_unless_on_host, right_product
from lsketch.operators.rounding import check_spread
from lsketch.runtime.meshes import on_any_mesh
from lsketch.sketches.base import Sketch, as_operand, check_sketch
from lsketch.sketches.sparse import SparseSketch
from lsketch.solvers.cluster.lloyd import best_partition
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
    operand = as_operand(sketch, a)
    clusters = check_count("clusters", clusters)
    if clusters > a.shape[0]:
        raise ValueError(f"clusters is {clusters}, but a has only {a.shape[0]} rows to cluster.")
    restarts = check_count("restarts", restarts)
    max_steps = check_count("max_steps", max_steps)
    check_number("tolerance", tolerance)
    result = _cluster(sketch, operand, key, clusters, restarts, max_steps, tolerance)
    check_result(result.cost, sketch, a, power=2)
    check_spread(a, result.cost)
    return result


@jit_unless_on_host("clusters", "restarts")
def _cluster(
    sketch: Sketch,
    a: Operand,
    key: PRNGKeyArray,
    clusters: int,
    restarts: int,
    max_steps: int,
    tolerance: float,
) -> Clustering:
    rows = column_basis(sketch.apply(a).T)
    points = lax.stop_gradient(right_product(a, rows.vectors * rows.in_span[None, :]))
    labels, _, converged = best_partition(key, points, clusters, restarts, max_steps, tolerance)
    counts = jnp.bincount(labels, length=clusters).astype(jnp.int32)
    # The clusters' means are the product with a sketch that has a bucket for each cluster.
    shares = 1 / counts[labels].astype(points.dtype)
    centers = SparseSketch(labels[None], shares[None], clusters).apply(a)
    return Clustering(labels, centers, _cost(a, labels, centers, counts), converged)


def _cost(a: Operand, labels: Array, centers: Array, counts: Array) -> Float[Array, ""]:
    """`|a - centers[labels]|_F^2`. A sparse `a` is not made dense."""
    if isinstance(a, ColumnMajor):
        return ((a.T - centers.T[:, labels]) ** 2).sum()
    if isinstance(a, jax.Array):
        return ((a - centers[labels]) ** 2).sum()
    # Subtract entry by entry, since a difference of sums of squares would cancel on a large mean.
    if isinstance(a, BCOO):
        a = a.sum_duplicates(nse=a.nse)
        rows, columns = a.indices.T
        entries = a.data
    else:
        summed = scipy.sparse.coo_array(a, copy=True)
        summed.sum_duplicates()
        rows, columns = summed.coords
        entries = summed.data
    # BCOO pads with indices past the end. Those entries get a label past the end, and drop out.
    owners = labels.at[rows].get(mode="fill", fill_value=len(centers))
    center_entries = centers.at[owners, columns].get(mode="fill", fill_value=0)
    cost_of_stored = ((entries - center_entries) ** 2).sum()
    stored = jnp.zeros(centers.shape, jnp.int32).at[owners, columns].add(1, mode="drop")
    cost_of_zeros = ((counts[:, None] - stored).astype(centers.dtype) * centers**2).sum()
    return cost_of_stored + cost_of_zeros
