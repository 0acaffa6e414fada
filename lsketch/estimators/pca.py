"""PCA through a sketch."""

import math
import warnings
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils._param_validation import Interval, RealNotInt
from sklearn.utils.validation import validate_data

from lsketch.estimators.common import FLOATS, Spectrum, forget_fit, pca_attributes, seed_from
from lsketch.estimators.spectrum import CenteredData
from lsketch.sketches.base import Sketch

_FIRST_RANK = 20  # in the search for a share of the variance


class SketchedPCA(PCA):
    """scikit-learn's `PCA`, from a wide sketch that is refined until each variance is accurate.

    Sparse input stays sparse, X is never changed, and nothing is compiled. Data of up to four
    million entries, or with few rows or columns beside the components, goes to an exact solver.

    Args:
        n_components: How many to keep; or, as a float below 1, the share of the variance that
            they must explain. None keeps all.
        tol: The relative error that each explained variance may have, by an estimate.
        max_iter: The most iterations, each of two products with X. If they do not reach `tol`,
            a `ConvergenceWarning` says so.
        sketch: A learned sketch to start from, for the rows of X or for its columns.
        whiten: Whether `transform` scales each component to a variance of one.
        random_state: None, an integer or a `RandomState`.

    Attributes:
        n_iter_: The iterations taken; one for an exact solver. The other attributes are `PCA`'s.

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
        # The pass that finds the mean also finds a NaN.
        x = validate_data(
            self,
            X,
            accept_sparse="csr",
            dtype=FLOATS,
            ensure_all_finite=False,
            ensure_min_samples=2,
        )
        if scipy.sparse.issparse(x):
            x = scipy.sparse.csr_array(x, copy=not x.has_canonical_format)
            x.sum_duplicates()
        self._check_fits(x.shape)
        data, most = CenteredData(x), min(x.shape)
        if self.n_components is None or isinstance(self.n_components, Integral):
            rank = int(self.n_components or most)
            spectrum = self._solve(data, rank)
        else:
            spectrum, rank = self._solve_for_share(data, self.n_components, most)
        for name, value in pca_attributes(spectrum, rank, x.dtype).items():
            setattr(self, name, value)
        self.n_samples_ = x.shape[0]
        return self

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

    def _solve(self, data: CenteredData, rank: int) -> Spectrum:
        if not data.suits_a_sketch(rank):
            self.n_iter_ = 1
            return data.exact(rank)
        rng = np.random.default_rng(seed_from(self.random_state))
        spectrum, refined = data.sketched(rng, self.sketch, rank, self.tol, self.max_iter)
        self.n_iter_ = refined.iterations
        if refined.shortfall > self.tol:
            warnings.warn(
                f"After {self.max_iter} iterations, an explained variance may still be "
                f"{refined.shortfall:.2%} too low: raise max_iter or tol.",
                ConvergenceWarning,
                stacklevel=3,
            )
        return spectrum

    def _solve_for_share(self, data: CenteredData, share: float, most: int) -> tuple[Spectrum, int]:
        """Doubles the rank until the share is reached, and skips ranks that cannot reach it."""
        rank = _FIRST_RANK
        while True:
            is_worth_a_try = data.suits_a_sketch(rank) or data.must_stay_sparse
            if not is_worth_a_try or 2 * rank >= most:
                rank = most
            spectrum = self._solve(data, rank)
            squares = spectrum.s.astype(np.float64) ** 2
            missing = share * spectrum.squared_norm - np.cumsum(squares)
            if missing[-1] <= 0 or len(squares) == most or squares[-1] == 0:
                return spectrum, min(int((missing > 0).sum()) + 1, len(squares))
            least = rank + missing[-1] / squares[-1]
            rank *= 2 ** math.ceil(math.log2(least / rank))

    def __sklearn_tags__(self) -> Any:
        tags = super(PCA, self).__sklearn_tags__()  # PCA's own depend on its solver
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
