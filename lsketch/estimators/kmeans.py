"""k-means through a sketch."""

import warnings
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import jax
import numpy as np
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    TransformerMixin,
)
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils._param_validation import Interval
from sklearn.utils.validation import check_is_fitted, validate_data

from lsketch.estimators.common import FLOATS, SMALL, forget_fit, precision_of, seed_from
from lsketch.sketches.random import count_sketch
from lsketch.solvers import kmeans

_LEAST_SPARE_ROWS = 32
_FULL_STEPS = 3


class SketchedKMeans(
    ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator
):
    """scikit-learn's `KMeans`, with its restarts and iterations in the row space of a sketch.

    It calls `lsketch.kmeans`, and then takes up to three of Lloyd's steps on X itself, after which
    `labels_` is `predict(X)`. Data of up to four million entries, or with few features, goes to
    `KMeans` as it is, and compiles nothing.

    Args:
        n_clusters: At most the number of samples.
        sketch_size: The dimension to cluster in; by default twice the clusters, and at least 32
            more than them.
        n_init: How many runs to take the best of.
        max_iter: The most iterations of each run.
        tol: A run ends when the squared shift of its centres is this share of the variance.
        random_state: None, an integer or a `RandomState`.

    Attributes:
        cluster_centers_: Of shape (n_clusters, features).
        labels_: Each sample's nearest centre.
        inertia_: The sum of the squared distances to those.
        n_iter_: The steps on X itself.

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
        (n, d), clusters = x.shape, self.n_clusters
        size = self.sketch_size or clusters + max(clusters, _LEAST_SPARE_ROWS)
        options: dict[str, Any]
        if n * d <= SMALL or min(n, d) <= 2 * size or clusters > n:
            options = {"n_init": self.n_init, "max_iter": self.max_iter, "tol": self.tol}
        else:
            start = self._centers_from_sketch(x, size)
            options = {"init": start, "n_init": 1, "max_iter": _FULL_STEPS, "tol": 0}
        self._model = KMeans(clusters, random_state=self.random_state, **options).fit(x)
        self._model.set_output(transform="default")
        self.cluster_centers_ = self._model.cluster_centers_
        self.labels_ = self._model.labels_
        self.inertia_ = self._model.inertia_
        self.n_iter_ = self._model.n_iter_
        self._n_features_out = clusters
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The index of the nearest centre, for each row of X."""
        x = self._like_the_centers(X)
        return self._model.predict(x)

    def transform(self, X: Any) -> np.ndarray:
        """The distance from each row of X to each centre."""
        x = self._like_the_centers(X)
        return self._model.transform(x)

    def score(self, X: Any, y: Any = None) -> float:
        """Minus the sum of squared distances from the rows of X to their nearest centres."""
        x = self._like_the_centers(X)
        return self._model.score(x)

    def _centers_from_sketch(self, x: Any, size: int) -> np.ndarray:
        with precision_of(x.dtype):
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
        return validate_data(
            self, X, accept_sparse="csr", accept_large_sparse=False, dtype=dtype, reset=reset
        )

    def _like_the_centers(self, X: Any) -> Any:
        check_is_fitted(self, "cluster_centers_")
        # Users reorder the centres, to number the clusters their own way.
        self._model.cluster_centers_ = np.ascontiguousarray(self.cluster_centers_)
        return self._checked(X, reset=False, dtype=self.cluster_centers_.dtype)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
