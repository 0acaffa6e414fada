"""PCA as a thin layer over `svd`."""

import warnings
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import assert_all_finite
from sklearn.utils._param_validation import Interval, RealNotInt
from sklearn.utils.validation import check_is_fitted, validate_data

from lsketch.core.matrices import as_matrix
from lsketch.decomposition.numpy_svd import svd_on_host
from lsketch.decomposition.result import SVD
from lsketch.estimators.common import FLOATS, check_unmasked, forget_fit, pca_attributes, seed_from
from lsketch.operators import on_host
from lsketch.sketches.base import Sketch
from lsketch.subspace.goal import Goal

_TIE = 16  # shares of the variance count as equal within this many eps


class SketchedPCA(PCA):
    """scikit-learn's `PCA`, by `lsketch.svd` on the centred data.

    Sparse input stays sparse, and `fit` makes no centred copy of a dense X. X is never changed, and
    nothing is compiled.

    Args:
        n_components: How many components to keep; or, as a float below 1, the share of the
            variance that they must explain. None keeps all.
        tol: The relative error that each explained variance may have.
        max_iter: The most restarts of the Lanczos iteration. If they do not reach `tol`, a
            `ConvergenceWarning` says so.
        sketch: A learned sketch to start from, for the rows of X or for its columns.
        whiten: Whether `transform` scales each component to a variance of one.
        random_state: None, an integer or a `RandomState`.

    Attributes:
        n_iter_: The number of Lanczos restarts, or 1 after a direct method. The other attributes
            are `PCA`'s.

    Examples:
        >>> x = np.random.default_rng(0).normal(size=(200, 4)) * [9, 3, 0.1, 0.1]
        >>> lsketch.estimators.SketchedPCA(0.99).fit_transform(x).shape
        (200, 2)
    """

    _parameter_constraints: ClassVar[dict] = {
        "n_components": [
            Interval(Integral, 1, None, closed="left"),
            Interval(RealNotInt, 0, 1, closed="neither"),
            None,
        ],
        "tol": [Interval(Real, 0, 1, closed="neither")],
        "max_iter": [Interval(Integral, 1, None, closed="left")],
        "sketch": [Sketch, None],
        "whiten": ["boolean"],
        "random_state": ["random_state"],
    }

    def __init__(
        self,
        n_components: float | None = None,
        *,
        tol: float = 0.01,
        max_iter: int = 100,
        sketch: Sketch | None = None,
        whiten: bool = False,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.tol = tol
        self.max_iter = max_iter
        self.sketch = sketch
        self.whiten = whiten
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Finds the components of X, of shape (samples, features). y is ignored."""
        self._validate_params()
        forget_fit(self)
        check_unmasked(X)
        # A NaN shows up in the solver's first product, so no separate pass looks for one.
        x = validate_data(
            self,
            X,
            accept_sparse="csr",
            dtype=FLOATS,
            ensure_all_finite=False,
            ensure_min_samples=2,
        )
        self._check_fits(x.shape)
        result, self.n_iter_ = self._solve(x)
        if not result.converged:
            warnings.warn(
                f"After {self.n_iter_} iterations, an explained variance may still be "
                f"{max(2 * result.residuals.max(), self.tol):.2%} too low: raise max_iter or tol.",
                ConvergenceWarning,
                stacklevel=2,
            )
        s, vt, mean, remainder = result.s, result.vt, result.mean, float(result.error) ** 2
        if not len(s):  # X has no variance, so a share of it took no component
            s, vt = np.zeros(1), np.eye(1, x.shape[1])
        energy = float(np.square(s, dtype=float).sum()) + remainder
        samples = self.n_samples_ = x.shape[0]
        attributes = pca_attributes(
            s, vt, mean=mean, energy=energy, remainder=remainder, samples=samples, dtype=x.dtype
        )
        for name, value in attributes.items():
            setattr(self, name, value)
        return self

    def transform(self, X: Any) -> Any:
        """The coordinates of X's rows along the components."""
        check_is_fitted(self)
        check_unmasked(X)
        return super().transform(X)

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """`fit`, and then `transform`."""
        return self.fit(X).transform(X)

    def _check_fits(self, shape: tuple[int, int]) -> None:
        if isinstance(self.n_components, Integral) and self.n_components > min(shape):
            raise ValueError(
                f"n_components={self.n_components} must be between 1 and "
                f"min(n_samples, n_features)={min(shape)}."
            )
        if self.sketch is not None and self.sketch.shape[1] not in shape:
            raise ValueError(
                f"The sketch takes {self.sketch.shape[1]} rows, but X has the shape {shape}: use a "
                "sketch made for its samples or its features."
            )

    def _solve(self, x: Any) -> tuple[SVD, int]:
        """The truncated SVD of the centred x, and the number of Lanczos restarts."""
        eps = float(np.finfo(x.dtype).eps)
        # A variance is a squared singular value, so it has twice the value's relative error.
        goal = Goal(min(x.shape), rtol=max(self.tol / 2, 8 * eps))
        if isinstance(self.n_components, Integral):
            goal = goal._replace(rank=int(self.n_components))
        elif self.n_components is not None:  # as in `PCA`, the components must exceed the share
            goal = goal._replace(share=self.n_components * (1 + _TIE * eps))
        a = on_host(as_matrix(x, "X"), may_copy=False)
        random = np.random.default_rng(seed_from(self.random_state))
        try:
            return svd_on_host(
                a, goal, x.dtype, True, self.sketch, random, name="X", most_cycles=self.max_iter
            )
        except ValueError:
            assert_all_finite(x, input_name="X")  # for a NaN, callers expect scikit-learn's error
            raise

    def __sklearn_tags__(self) -> Any:
        tags = super(PCA, self).__sklearn_tags__()  # PCA's tags read `svd_solver`, absent here
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
