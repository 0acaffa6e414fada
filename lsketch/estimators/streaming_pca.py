"""PCA in one pass, on Frequent Directions."""

import dataclasses
import functools
from numbers import Integral
from typing import Any, ClassVar, Literal, Self

import numpy as np
import scipy.linalg
import scipy.sparse
from sklearn.decomposition import IncrementalPCA
from sklearn.utils._param_validation import Interval
from sklearn.utils.validation import check_is_fitted, validate_data

from lsketch.core.matrices import HostMatrix, as_dense, largest_magnitude
from lsketch.estimators.common import FLOATS, check_unmasked, forget_fit, pca_attributes
from lsketch.runtime.blas_threads import one_blas_thread
from lsketch.stream.centered import CenteredDirections, join_means
from lsketch.stream.directions import Rule, exact_step

# Short batches wait, and enter the summary together, which is faster. The waiting rows are limited,
# because reading a fitted attribute takes an SVD that includes them.
_MOST_WAITING_ENTRIES = 2**18
_MOST_WAITING_ROWS = 2048
_LEAST_OVERSAMPLING = 20  # the default summary has at least this many more rows than components
_ALPHA = 0.1  # the share of the summary's singular values that shrink; more would bias variances
_LARGEST_ENTRY = 1e140  # up to this, sums of squares do not overflow float64
_FEW_COLUMNS = 512  # up to this width, the exact triangular factor is also quicker than shrinking
# The triangular factor is updated after this many new entries, or this many rows if that is more.
_ENTRIES_PER_TRIANGLE = 2**17
_LEAST_ROWS_PER_TRIANGLE = 2048
_EPS = float(np.finfo(np.float64).eps)
_RESOLVED = 1e5 * _EPS  # a Gram matrix's eigenvalues are trusted down to this share of the first
# The least reciprocal condition number at which a Cholesky factor is accepted. Its Gram matrix then
# keeps eight digits of every variance.
_WELL_CONDITIONED = 1e-4
_STEP_ROUNDING = 8 * _EPS  # the allowance for one step's rounding, as a share of `|rows|_F^2`


@dataclasses.dataclass(frozen=True)
class HostDirections:
    """A summary of a stream's rows minus their mean, in NumPy and float64.

    It centres and shrinks by the functions of `lsketch.stream`, but its buffer has no fixed shape.
    A stream of few columns needs no shrinking: it is kept exactly, as a triangular factor.
    """

    rule: Rule
    rows: np.ndarray
    """The buffer. Its Gram matrix is the stream's scatter matrix, less what was shrunk away."""
    origin: np.ndarray
    """The stream's first row. The mean is kept relative to it, as in `CenteredDirections`."""
    offset: np.ndarray
    """The mean minus `origin`."""
    column_squares: np.ndarray
    """The energy of each column of the centred stream."""
    count: int = 0
    """The number of rows seen."""
    error_bound: float = 0.0
    """An upper bound on the energy that any one direction has lost."""
    lost: float = 0.0
    """The total energy lost. A running sum, since a difference cancels if one column dominates."""

    @classmethod
    def from_state(cls, state: CenteredDirections) -> Self:
        """Converts a JAX state, which does not track `lost`: a difference of energies gives it."""
        rows, origin, offset, norms = (
            np.asarray(x, np.float64)
            for x in (state.rows, state.origin, state.offset, state.column_norms)
        )
        return cls(
            Rule("lazy_fd", state.size, state.alpha),
            rows[: int(state.filled)],
            origin,
            offset,
            column_squares=norms**2,
            count=int(state.count),
            error_bound=float(state.shrinkage) ** 2 + float(state.rounding) ** 2,
            lost=max(float((norms**2).sum() - (rows**2).sum()), 0),
        )

    def plus(self, block: HostMatrix) -> Self:
        """The summary after the finite rows of `block`, dense or CSR, reduced to a bounded size."""
        width = len(self.origin)
        is_narrow = _is_narrow(width, self.rule)
        if is_narrow:
            step = max(_ENTRIES_PER_TRIANGLE // width, _LEAST_ROWS_PER_TRIANGLE)
        else:
            step = self.rule.capacity - self.rule.kept
        state = self
        for start in range(0, block.shape[0], step):
            state = state.appended(block[start : start + step], "F" if is_narrow else "C")
            if is_narrow:
                state = dataclasses.replace(state, rows=_triangle(state.rows))
            elif len(state.rows) > self.rule.kept + step // 2:  # fewer are not worth a reduction
                state = state._shrunk()
        return state

    def appended(self, block: HostMatrix, order: Literal["C", "F"] = "C") -> Self:
        """The summary after the rows of `block`, with no reduction. `order` is NumPy's."""
        block = as_dense(block)
        origin = self.origin if self.count else block[0].astype(np.float64)
        rows = np.empty((len(self.rows) + len(block), len(origin)), order=order)
        rows[: len(self.rows)] = self.rows
        new = rows[len(self.rows) :]
        new[...] = block
        new -= origin
        mean = new.mean(axis=0)
        move, lift = join_means(mean - self.offset, self.count, len(block))
        new -= mean - lift
        return dataclasses.replace(
            self,
            rows=rows,
            origin=origin,
            offset=self.offset + move,
            column_squares=self.column_squares + np.einsum("ij,ij->j", new, new),
            count=self.count + len(block),
        )

    def _shrunk(self) -> Self:
        """The summary after one step of Frequent Directions on the buffer."""
        gram = self.rows @ self.rows.T
        mixing, delta, lost = exact_step(self.rows, gram, self.rule, _RESOLVED)
        return dataclasses.replace(
            self,
            rows=mixing @ self.rows,
            error_bound=self.error_bound + float(delta + _STEP_ROUNDING * gram.trace()),
            lost=self.lost + float(lost),
        )


def _is_narrow(width: int, rule: Rule) -> bool:
    """Whether the exact triangular factor is quick to update, or no larger than the buffer."""
    return width <= max(_FEW_COLUMNS, rule.capacity)


def _triangle(rows: np.ndarray) -> np.ndarray:
    """A triangular R with `R'R = rows' rows`: by Cholesky, or by QR if that would lose digits."""
    gram = rows.T @ rows
    norms = np.sqrt(gram.diagonal())
    scales = np.where(norms > 0, norms, 1)
    correlations = gram / scales / scales[:, None]  # so the columns' units do not matter
    np.fill_diagonal(correlations, 1)
    factor, has_failed = scipy.linalg.lapack.dpotrf(correlations)
    if has_failed or scipy.linalg.lapack.dtrcon(factor)[0] < _WELL_CONDITIONED:
        return np.asarray(np.linalg.qr(rows, "r"))
    return factor * norms


class _Rows:
    """The rows seen so far: a Frequent Directions summary, and the rows that wait to enter it.

    Attributes:
        rank: The number of components.
        dtype: The dtype of the fitted attributes. The summary itself is in float64.
    """

    def __init__(self, rank: int, size: int, width: int, dtype: np.dtype) -> None:
        self.rank = rank
        self.dtype = dtype
        rule, zeros = Rule("lazy_fd", size, _ALPHA), np.zeros(width)
        self._summary = HostDirections(rule, np.zeros((0, width)), zeros, zeros, zeros)
        self._waiting: list[np.ndarray] = []
        self._waiting_count = 0
        self._most_waiting = min(_MOST_WAITING_ENTRIES // width, _MOST_WAITING_ROWS)

    def add(self, x: Any) -> None:
        """Adds the rows of x, and drops the cached `attributes`. A failure changes nothing."""
        if self._waiting_count + x.shape[0] <= self._most_waiting:
            self._waiting.append(x.toarray() if scipy.sparse.issparse(x) else x.copy())
            self._waiting_count += x.shape[0]
        else:
            summary = self._summary
            with one_blas_thread():
                if self._waiting:
                    summary = summary.plus(np.concatenate(self._waiting))
                summary = summary.plus(x)
            self._summary, self._waiting, self._waiting_count = summary, [], 0
        vars(self).pop("attributes", None)

    def __setstate__(self, saved: dict[str, Any]) -> None:
        if "waiting" in saved:  # an earlier release's pickle holds a state of `lsketch.stream`
            empty = _Rows(saved["rank"], saved["size"], saved["width"], saved["dtype"])
            vars(self).update(vars(empty))
            if saved["state"] is not None:
                self._summary = HostDirections.from_state(saved["state"])
            for block in saved["waiting"]:
                self.add(block)
            saved = {name: value for name, value in saved.items() if name == "attributes"}
        vars(self).update(saved)

    def attribute(self, name: str) -> Any:
        """One fitted attribute. `n_samples_seen_`, often read after each batch, takes no SVD."""
        if name == "n_samples_seen_" and "attributes" not in vars(self):
            return self._summary.count + self._waiting_count
        return self.attributes[name]

    @functools.cached_property
    @one_blas_thread()
    def attributes(self) -> dict[str, Any]:
        """All fitted attributes, by name. They take an SVD, so they are computed on first use."""
        summary = self._summary
        if self._waiting:
            summary = summary.appended(np.concatenate(self._waiting))
        # The summary is usually wide, and LAPACK is quicker on its tall transpose.
        v, s, _ = scipy.linalg.svd(summary.rows.T, full_matrices=False)
        squares = summary.column_squares
        shared = pca_attributes(
            s[: self.rank],
            v.T[: self.rank],
            mean=summary.origin + summary.offset,
            energy=squares.sum(),
            remainder=summary.lost + (s[self.rank :] ** 2).sum(),
            samples=summary.count,
            dtype=self.dtype,
        )
        return shared | {
            "var_": (squares / summary.count).astype(self.dtype),
            "n_samples_seen_": summary.count,
            "variance_error_": summary.error_bound / max(summary.count - 1, 1),
        }


def _check_squares_fit(x: Any, is_first: bool) -> None:
    """Refuses a batch whose squares could overflow, or a first one whose squares could underflow.

    In a later batch, tiny entries are negligible beside those of the first.
    """
    largest = largest_magnitude(x, "X")
    if largest > _LARGEST_ENTRY or (is_first and 0 < largest < 1 / _LARGEST_ENTRY):
        raise ValueError(
            f"X has a largest entry of {largest:.1e}, too near the limits of float64 for its "
            "variances: rescale X."
        )


def _fitted(name: str) -> property:
    """A property that reads and writes the fitted attribute `name` in the estimator's `_Rows`."""

    def read(self: "StreamingPCA") -> Any:
        check_is_fitted(self)  # `NotFittedError` is an AttributeError, as `hasattr` needs
        return self._rows.attribute(name)

    def write(self: "StreamingPCA", value: Any) -> None:
        self._rows.attributes[name] = value

    return property(read, write, doc="As in `IncrementalPCA`.")


class StreamingPCA(IncrementalPCA):
    """scikit-learn's `IncrementalPCA`, on Frequent Directions, which has a worst-case bound.

    Batches may have any length, and may be sparse. The first batch sets the dtype of the results.
    The results are exact for up to 512 features, or up to a quarter of a million entries in all.
    Nothing is compiled.

    Args:
        n_components: How many components to keep; by default the first batch's shorter side.
        sketch_size: The rows of the summary; by default `n_components + max(n_components, 20)`.
            More rows are slower and more accurate.
        whiten: Whether `transform` scales each component to a variance of one.
        random_state: Unused, since the method is deterministic.

    Attributes:
        variance_error_: The most that an explained variance can be below the true one, by the
            proof of `lsketch.stream.error_bound`. The other attributes are `IncrementalPCA`'s.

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
        self._add_batch(X, is_first=True)
        _ = self._rows.attributes  # computes them now, so that `fit` does all the work
        return self

    def partial_fit(self, X: Any, y: Any = None, check_input: bool = True) -> Self:
        """Adds the rows of X to the fit. If X is refused, the fit stays as it was.

        y and check_input are ignored, and match `IncrementalPCA`'s signature. X is always checked.
        """
        self._add_batch(X, is_first=not self.__sklearn_is_fitted__())
        return self

    def transform(self, X: Any) -> Any:
        """Projects X on the components. Sparse input stays sparse."""
        check_unmasked(X)
        return super(IncrementalPCA, self).transform(X)

    def inverse_transform(self, X: Any) -> Any:
        """Takes projections back to the space of the features."""
        check_unmasked(X)
        return super().inverse_transform(X)

    def _add_batch(self, X: Any, is_first: bool) -> None:
        self._validate_params()
        if is_first:
            forget_fit(self)
        check_unmasked(X)
        dtype = FLOATS if is_first else self._rows.dtype
        x = validate_data(self, X, accept_sparse="csr", dtype=dtype, reset=is_first)
        if x.dtype == np.float64:
            _check_squares_fit(x, is_first)
        rows = self._start(x) if is_first else self._rows
        if self.n_components not in (None, rows.rank):
            raise ValueError(
                f"n_components has changed from {rows.rank} to {self.n_components} between calls "
                "to partial_fit: call fit to start afresh."
            )
        rows.add(x)
        self._rows: _Rows = rows
        self.n_components_ = rows.rank

    def _start(self, x: Any) -> _Rows:
        rank = int(self.n_components or min(x.shape))
        if rank > min(x.shape):
            raise ValueError(
                f"n_components={rank} must be at most n_samples={x.shape[0]} and "
                f"n_features={x.shape[1]} of the first batch."
            )
        size = self.sketch_size or rank + max(rank, _LEAST_OVERSAMPLING)
        if size < rank:
            raise ValueError(f"sketch_size={size} must be at least n_components={rank}.")
        return _Rows(rank, int(size), x.shape[1], x.dtype)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_rows")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
