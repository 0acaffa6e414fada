"""What the estimators share: seeds, precision and fitted attributes."""

from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
import numpy as np
from sklearn.utils import check_random_state
from sklearn.utils.extmath import svd_flip

FLOATS = [np.float64, np.float32]
"""The dtypes that the estimators work in. scikit-learn converts any other to float64."""


class Spectrum(NamedTuple):
    """The top of the SVD of a centred matrix.

    Attributes:
        s: The largest singular values.
        vt: Their right singular vectors, as rows.
        mean: The column means that were subtracted.
        squared_norm: The squared Frobenius norm of the centred matrix.
        remainder: `squared_norm - sum(s**2)`. It is passed separately, since that subtraction
            would lose all digits if one column dominates.
        samples: The number of rows.
    """

    s: np.ndarray
    vt: np.ndarray
    mean: np.ndarray
    squared_norm: float
    remainder: float
    samples: int


def seed_from(random_state: Any) -> int:
    """An integer seed, drawn from `random_state`: None, an integer or a `RandomState`."""
    return check_random_state(random_state).randint(np.iinfo(np.int32).max)


def forget_fit(estimator: Any) -> None:
    """Deletes the attributes of an earlier fit.

    Otherwise a `fit` that refuses its data could leave the new feature names on the old model.
    """
    for name in list(vars(estimator)):
        if name.endswith("_") or name in ("_rows", "_model", "_origin"):
            delattr(estimator, name)


def check_unmasked(X: Any) -> None:
    """Refuses masked entries. scikit-learn would drop the mask, and use the values under it."""
    parts = X if isinstance(X, list | tuple) else [X]
    if any(isinstance(part, np.ma.MaskedArray) and np.ma.is_masked(part) for part in parts):
        raise ValueError("X has masked entries: give them a value with .filled(value).")


def precision_of(dtype: np.dtype) -> AbstractContextManager:
    """Lets JAX work in the data's own precision, in this thread and for this call alone."""
    return jax.enable_x64(dtype == np.float64)


def pca_attributes(spectrum: Spectrum, rank: int, dtype: np.dtype) -> dict[str, Any]:
    """The fitted attributes of scikit-learn's PCAs, by name, for the top `rank` components."""
    s, vt = spectrum.s[:rank].astype(np.float64), np.array(spectrum.vt[:rank], dtype)
    divisor = max(spectrum.samples - 1, 1)
    left_out = min(spectrum.samples, vt.shape[1]) - rank
    unexplained = spectrum.remainder + (spectrum.s[rank:].astype(np.float64) ** 2).sum()
    return {
        "n_components_": rank,
        "components_": svd_flip(None, vt, u_based_decision=False)[1],
        "singular_values_": s.astype(dtype),
        "explained_variance_": (s**2 / divisor).astype(dtype),
        "explained_variance_ratio_": (s**2 / (spectrum.squared_norm or 1)).astype(dtype),
        "mean_": np.array(spectrum.mean, dtype),
        "noise_variance_": dtype.type(unexplained / divisor / left_out if left_out else 0),
    }
