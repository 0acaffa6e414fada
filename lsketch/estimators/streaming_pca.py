"""PCA in one pass, on Frequent Directions."""

import dataclasses
import functools
import warnings
from numbers import Integral
from typing import Any, ClassVar, Self

import jax
import numpy as np
import scipy.linalg
import scipy.sparse
from sklearn.decomposition import IncrementalPCA
from sklearn.utils._param_validation import Interval
from sklearn.utils.validation import check_is_fitted, validate_data

from lsketch import stream
from lsketch.estimators.common import (
    FLOATS,
    SMALL,
    Spectrum,
    forget_fit,
    pca_attributes,
    precision_of,
    remainder_by_difference,
)
from lsketch.operators.rounding import RoundingWarning, reaches_rounding
from lsketch.runtime.blas_threads import one_blas_thread
from lsketch.stream.blocks import chunk_length

_MOST_EXACT = SMALL // 16  # entries; every batch may bring an SVD of them all
_LEAST_SPARE_ROWS = 20
_ALPHA = 0.1  # more would shrink the variances of ordinary data, and take slower steps


@dataclasses.dataclass(frozen=True)
class _Rows:
    """All rows so far: a summary, and the latest, which wait until they fill a chunk."""

    rank: int
    size: int
    width: int
    dtype: np.dtype
    state: Any = None
    """With NumPy's arrays, which keep their precision in a pickle."""
    waiting: tuple[np.ndarray, ...] = ()

    def plus(self, x: Any) -> "_Rows":
        """With more rows."""
        count = sum(map(len, self.waiting)) + x.shape[0]
        is_small = self.state is None and count * self.width <= _MOST_EXACT
        if is_small or count < chunk_length(self.width):
            dense = x.toarray() if scipy.sparse.issparse(x) else x
            return dataclasses.replace(self, waiting=(*self.waiting, dense.astype(self.dtype)))
        if self.waiting and not scipy.sparse.issparse(x) and x.size <= SMALL:
            return dataclasses.replace(self, state=self._state_with([*self.waiting, x]), waiting=())
        state = self._state_with(self.waiting, then=x)
        return dataclasses.replace(self, state=state, waiting=())

    @functools.cached_property
    @one_blas_thread()
    def attributes(self) -> dict[str, Any]:
        """The fitted attributes. They are found on first use, since most batches need none."""
        return self._exact() if self.state is None else self._from_summary()

    def _exact(self) -> dict[str, Any]:
        x = np.vstack(self.waiting, dtype=np.float64)
        centered = x - x[0]  # exact on a large mean
        offset = centered.mean(axis=0)
        centered -= offset
        _, s, vt = scipy.linalg.svd(centered, full_matrices=False)
        squares = (centered**2).sum(axis=0)
        spectrum = Spectrum(s, vt, x[0] + offset, squares.sum(), remainder=0.0, samples=len(x))
        return self._described(spectrum, squares, bound=0)

    def _from_summary(self) -> dict[str, Any]:
        state = self._state_with(self.waiting)
        with precision_of(self.dtype):
            b = np.asarray(stream.read(state), np.float64)
            bound = float(stream.error_bound(state))
        s = np.linalg.norm(b, axis=1)
        vt = np.linalg.qr(b[: self.rank].T)[0].T  # a row of zeros too gets a direction
        if self.dtype == np.float32 and reaches_rounding(s[: self.rank]):
            warnings.warn(
                "The last explained variances are within the rounding of float32 beside the first: "
                "scale the columns alike, keep fewer components, or pass float64 data.",
                RoundingWarning,
                stacklevel=2,
            )
        squares = state.column_norms.astype(np.float64) ** 2
        total = squares.sum()
        remainder = remainder_by_difference(total, s, total * np.finfo(self.dtype).eps) or 0.0
        spectrum = Spectrum(s, vt, state.mean, total, remainder, int(state.count))
        return self._described(spectrum, squares, bound)

    def _described(self, spectrum: Spectrum, column_squares: Any, bound: float) -> dict[str, Any]:
        return pca_attributes(spectrum, self.rank, self.dtype) | {
            "var_": (column_squares / spectrum.samples).astype(self.dtype),
            "n_samples_seen_": spectrum.samples,
            "variance_error_": bound / max(spectrum.samples - 1, 1),
        }

    def _state_with(self, blocks: Any, then: Any = None) -> Any:
        with precision_of(self.dtype):
            options: dict = {"size": self.size, "width": self.width, "dtype": self.dtype}
            state = self.state or stream.init(None, "lazy_fd", alpha=_ALPHA, center=True, **options)
            if blocks:
                state = stream.update(state, np.vstack(blocks))
            if then is not None:
                state = stream.update(state, then)
            return jax.device_get(state)


def _fitted(name: str) -> property:
    def read(self: "StreamingPCA") -> Any:
        check_is_fitted(self)  # its error is also an AttributeError
        return self._rows.attributes[name]

    def write(self: "StreamingPCA", value: Any) -> None:
        self._rows.attributes[name] = value

    return property(read, write, doc="As in `IncrementalPCA`.")


class StreamingPCA(IncrementalPCA):
    """scikit-learn's `IncrementalPCA`, on Frequent Directions, which has a worst-case bound.

    Batches may have any length, and may be sparse. The first sets the precision. The first quarter
    of a million entries get an exact SVD, and compile nothing.

    Args:
        n_components: How many to keep. None keeps as many as the first batch has rows or columns.
        sketch_size: The rows of the summary; by default twice the components, and at least 20
            more than them. More are slower and more accurate.
        whiten: Whether `transform` scales each component to a variance of one.
        random_state: Unused, since nothing is drawn.

    Attributes:
        variance_error_: The most that an explained variance can be below the true one, as
            `lsketch.stream.error_bound` proves it. The other attributes are `IncrementalPCA`'s.

    Examples:
        >>> pca = lsketch.estimators.StreamingPCA(2)
        >>> for batch in np.random.default_rng(0).normal(size=(5, 100, 8)):
        ...     pca = pca.partial_fit(batch)
        >>> pca.n_samples_seen_, pca.components_.shape
        (500, (2, 8))
    """

    _parameter_constraints: ClassVar[dict] = {
        "n_components": [Interval(Integral, 1, None, closed="left"), None],
        "sketch_size": [Interval(Integral, 1, None, closed="left"), None],
        "whiten": ["boolean"],
        "random_state": ["random_state"],
    }
    components_ = _fitted("components_")
    explained_variance_ = _fitted("explained_variance_")
    explained_variance_ratio_ = _fitted("explained_variance_ratio_")
    singular_values_ = _fitted("singular_values_")
    mean_ = _fitted("mean_")
    var_ = _fitted("var_")
    noise_variance_ = _fitted("noise_variance_")
    n_samples_seen_ = _fitted("n_samples_seen_")
    variance_error_ = _fitted("variance_error_")

    def __init__(
        self,
        n_components: int | None = None,
        *,
        sketch_size: int | None = None,
        whiten: bool = False,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.sketch_size = sketch_size
        self.whiten = whiten
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Starts afresh, and reads X, of shape (samples, features), once. y is ignored."""
        self._take(X, is_first=True)
        _ = self._rows.attributes  # no work is left for later
        return self

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Takes in one more batch. If that is refused, the earlier ones stay."""
        self._take(X, is_first=not self.__sklearn_is_fitted__())
        return self

    def transform(self, X: Any) -> Any:
        """Projects X on the components. Sparse input stays sparse."""
        return super(IncrementalPCA, self).transform(X)

    def _take(self, X: Any, is_first: bool) -> None:
        self._validate_params()
        if is_first:
            forget_fit(self)
        dtype = FLOATS if is_first else self._rows.dtype
        x = validate_data(self, X, accept_sparse="csr", dtype=dtype, reset=is_first)
        rows = self._start(x) if is_first else self._rows
        if self.n_components not in (None, rows.rank):
            raise ValueError(
                f"n_components has changed from {rows.rank} to {self.n_components} between calls "
                "to partial_fit: call fit to start afresh."
            )
        self._rows: _Rows = rows.plus(x)
        self.n_components_ = rows.rank

    def _start(self, x: Any) -> _Rows:
        rank = int(self.n_components or min(x.shape))
        if rank > min(x.shape):
            raise ValueError(
                f"n_components={rank} must be at most n_samples={x.shape[0]} and "
                f"n_features={x.shape[1]} of the first batch."
            )
        size = self.sketch_size or rank + max(rank, _LEAST_SPARE_ROWS)
        if size < rank:
            raise ValueError(f"sketch_size={size} must be at least n_components={rank}.")
        return _Rows(rank, int(size), x.shape[1], x.dtype)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_rows")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
