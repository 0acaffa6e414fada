"""What the estimators share: seeds, checks and fitted attributes."""

from typing import Any

import numpy as np
from jaxtyping import Float
from sklearn.utils import check_random_state
from sklearn.utils.extmath import svd_flip

FLOATS = [np.float64, np.float32]
"""The dtypes that the estimators work in. scikit-learn converts any other to float64."""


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


def pca_attributes(
    s: Float[np.ndarray, " rank"],
    vt: Float[np.ndarray, "rank features"],
    *,
    mean: Float[np.ndarray, " features"],
    energy: float,
    remainder: float,
    samples: int,
    dtype: np.dtype,
) -> dict[str, Any]:
    """The fitted attributes of scikit-learn's PCAs, by name, from a centred matrix's truncated SVD.

    `energy` is that matrix's squared norm. `remainder` is `energy - sum(s**2)`, and is passed
    because that subtraction would lose all digits if one column dominates.
    """
    s = s.astype(np.float64)
    divisor = max(samples - 1, 1)
    left_out = min(samples, vt.shape[1]) - len(s)
    return {
        "n_components_": len(s),
        "components_": svd_flip(None, np.array(vt, dtype), u_based_decision=False)[1],
        "singular_values_": s.astype(dtype),
        "explained_variance_": (s**2 / divisor).astype(dtype),
        "explained_variance_ratio_": (s**2 / (energy or 1)).astype(dtype),
        "mean_": np.array(mean, dtype),
        "noise_variance_": dtype.type(remainder / divisor / left_out if left_out else 0),
    }
