"""k-means through a sketch."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import jax
import numpy as np
import scipy.sparse
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    TransformerMixin,
)
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils._param_validation import Interval
from sklearn.utils.sparsefuncs import mean_variance_axis
from sklearn.utils.validation import check_is_fitted, validate_data
from threadpoolctl import threadpool_limits

from lsketch.core.matrices import minus_row
from lsketch.estimators.common import FLOATS, check_unmasked, forget_fit, seed_from
from lsketch.sketches.random import count_sketch
from lsketch.solvers import kmeans

SMALL = 2**22  # up to this many entries, `KMeans` is quick enough without a sketch
_LEAST_OVERSAMPLING = 32  # the default sketch has at least this many more rows than clusters
_FULL_STEPS = 3  # Lloyd's steps on X itself, after those in the sketch's row space
_SAMPLE_ROWS = 256  # about this many rows estimate the columns' means
_LARGE_MEAN = 4  # a column's mean is large beyond this many standard deviations
_FIRST_PROCESS = os.getpid()  # any other process that sees this value is a forked child


class SketchedKMeans(
    ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator
):
    """scikit-learn's `KMeans`, with its restarts and iterations in the row space of a sketch.

    `fit` calls `lsketch.kmeans`, and then takes up to three of Lloyd's steps on X itself. `labels_`
    equals `predict(X)`. Data of up to four million entries, or with at most `2 * sketch_size`
    samples or features, goes straight to `KMeans`, and nothing is compiled.

    Args:
        n_clusters: The number of clusters, at most the number of samples.
        sketch_size: The dimension to cluster in; by default `n_clusters + max(n_clusters, 32)`.
        n_init: How many runs to take the best of.
        max_iter: The most iterations of each run.
        tol: A run ends when its centres' squared movement is at most this share of the variance.
        random_state: None, an integer or a `RandomState`.

    Attributes:
        cluster_centers_: Of shape (n_clusters, features).
        labels_: The index of each sample's nearest centre.
        inertia_: The sum of the samples' squared distances to their nearest centres.
        n_iter_: The number of Lloyd's steps on X itself.

    Examples:
        >>> x = np.array([[0, 0], [0, 1], [9, 9], [9, 8]])
        >>> lsketch.estimators.SketchedKMeans(2, random_state=0).fit(x).inertia_
        1.0
    """

    _parameter_constraints: ClassVar[dict] = {
        "n_clusters": [Interval(Integral, 1, None, closed="left")],
        "sketch_size": [Interval(Integral, 1, None, closed="left"), None],
        "n_init": [Interval(Integral, 1, None, closed="left")],
        "max_iter": [Interval(Integral, 1, None, closed="left")],
        "tol": [Interval(Real, 0, None, closed="left")],
        "random_state": ["random_state"],
    }
    _origin: np.ndarray | None = None
    """The vector from `_large_means`, which is subtracted from each row before `KMeans` sees it."""

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        sketch_size: int | None = None,
        n_init: int = 4,
        max_iter: int = 300,
        tol: float = 1e-4,
        random_state: Any = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.sketch_size = sketch_size
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Clusters the rows of X, of shape (samples, features). y is ignored."""
        self._validate_params()
        forget_fit(self)
        x = self._checked(X, reset=True)
        self._origin = _large_means(x)
        x = _minus(x, self._origin)
        clusters = self.n_clusters
        size = self.sketch_size or clusters + max(clusters, _LEAST_OVERSAMPLING)
        options: dict[str, Any]
        if not _suits_a_sketch(x.shape, size) or clusters > x.shape[0]:
            options = {"n_init": self.n_init, "max_iter": self.max_iter, "tol": self.tol}
        else:
            start = self._centers_from_sketch(x, size)
            options = {"init": start, "n_init": 1, "max_iter": _FULL_STEPS, "tol": 0}
        is_own_copy = self._origin is not None
        model = KMeans(clusters, copy_x=not is_own_copy, random_state=self.random_state, **options)
        with _safe_after_a_fork(model):
            self._model = model.fit(x).set_output(transform="default")
        centers = model.cluster_centers_
        self.cluster_centers_ = centers if self._origin is None else centers + self._origin
        # Adding the origin back has rounded the centres, which may move a row that is near a tie.
        self.labels_ = self.predict(X)
        self.inertia_ = self._model.inertia_
        self.n_iter_ = self._model.n_iter_
        self._n_features_out = clusters
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The index of the nearest centre, for each row of X."""
        x = self._prepare_for_model(X)
        with _safe_after_a_fork(self._model):
            return self._model.predict(x)

    def transform(self, X: Any) -> np.ndarray:
        """The distance from each row of X to each centre."""
        x = self._prepare_for_model(X)
        return self._model.transform(x)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the weighted sum of squared distances from the rows of X to the nearest centres."""
        x = self._prepare_for_model(X)
        with _safe_after_a_fork(self._model):
            return self._model.score(x, sample_weight=sample_weight)

    def _centers_from_sketch(self, x: Any, size: int) -> np.ndarray:
        with jax.enable_x64(x.dtype == np.float64):  # for this thread and this call alone
            sketch_key, key = jax.random.split(jax.random.key(seed_from(self.random_state)))
            result = kmeans(
                key,
                count_sketch(sketch_key, size, x.shape[0], dtype=x.dtype),
                x,
                clusters=self.n_clusters,
                restarts=self.n_init,
                max_steps=self.max_iter,
                tolerance=self.tol,
            )
        if not result.converged:
            warnings.warn(
                f"The best run was cut off after {self.max_iter} iterations: raise max_iter.",
                ConvergenceWarning,
                stacklevel=3,
            )
        return np.array(result.centers)

    def _checked(self, X: Any, reset: bool, dtype: Any = FLOATS) -> Any:
        check_unmasked(X)
        return validate_data(
            self, X, accept_sparse="csr", accept_large_sparse=False, dtype=dtype, reset=reset
        )

    def _prepare_for_model(self, X: Any) -> Any:
        """X minus the origin, in the centres' dtype. Also hands `KMeans` the current centres."""
        check_is_fitted(self, "cluster_centers_")
        # A user may have reordered `cluster_centers_`, to renumber the clusters.
        centers = np.ascontiguousarray(self.cluster_centers_)
        self._model.cluster_centers_ = _minus(centers, self._origin)
        return _minus(self._checked(X, reset=False, dtype=centers.dtype), self._origin)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _suits_a_sketch(shape: tuple[int, int], size: int) -> bool:
    samples, features = shape
    return samples * features > SMALL and min(shape) > 2 * size


def _large_means(x: Any) -> np.ndarray | None:
    """The means of the columns that lie far from zero, and 0 for the others. None if none does.

    `KMeans` finds a squared distance as `|x|^2 - 2 <x, c> + |c|^2`, which loses its digits to
    cancellation on such columns. The means are estimated from a sample of the rows.
    """
    sample = x[:: max(x.shape[0] // _SAMPLE_ROWS, 1)].astype(np.float64)
    if scipy.sparse.issparse(sample):
        means, variances = mean_variance_axis(sample, axis=0)
    else:
        means, variances = sample.mean(axis=0), sample.var(axis=0)
    is_large = np.abs(means) > _LARGE_MEAN * np.sqrt(variances)
    return np.where(is_large, means, 0).astype(x.dtype) if is_large.any() else None


def _minus(x: Any, origin: np.ndarray | None) -> Any:
    """`x - origin`. A sparse x stays sparse, as a column with a large mean has few zeros anyway."""
    return x if origin is None else minus_row(x, origin)


@contextlib.contextmanager
def _safe_after_a_fork(model: KMeans) -> Iterator[None]:
    """Limits `model` to one thread in a forked child.

    GNU OpenMP would wait for ever for the parent's threads, which a fork does not copy.
    """
    if os.getpid() == _FIRST_PROCESS:
        yield
        return
    model._n_threads = 1  # `predict` and `score` use the count that `fit` has stored
    with threadpool_limits(1, "openmp"):
        yield
