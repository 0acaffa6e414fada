"""Noticing that a sketch no longer suits the data, without an exact SVD.

Projecting A on the left vectors U of a result is at least as good as the result, and better by
`|U'A - S V'|_F^2`. That gain is zero for the exact SVD, and grows as the sketch misses more. The
*shortfall* is the gain as a share of the result's squared error, so it ignores A's scale.
"""

import logging
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lsketch.core.lapack import reciprocal
from lsketch.core.matrices import HostMatrix, stored_entries
from lsketch.core.products import (
    ColumnMajor,
    Operand,
    jit_unless_scipy,
    left_product,
    to_operand,
)
from lsketch.core.text import listing
from lsketch.solvers import LowRank

_USUAL_FACTOR = 4
_WORST_FACTOR = 1.5
_NEGLIGIBLE = 1e-3
_WORRYING_SHARE = 0.1
_WORRYING_FACTOR = 3


def shortfall(a: HostMatrix, factors: LowRank) -> float:
    """The share of the squared error that one more product with `a` would remove."""
    return float(_shortfall(factors, to_operand(a, factors.s.dtype)))


@jit_unless_scipy()
def _shortfall(factors: LowRank, a: Operand) -> Array:
    u, s, vt = factors
    unit = reciprocal(s[0])
    entries = stored_entries(a.T if isinstance(a, ColumnMajor) else a)
    total = ((unit * entries) ** 2).sum(axis=-1).sum()
    gain = ((unit * (left_product(u.T, a) - s[:, None] * vt)) ** 2).sum()
    # The difference cancels where the result is nearly exact.
    error = jnp.maximum(total - ((unit * s) ** 2).sum(), 64 * jnp.finfo(s.dtype).eps * total)
    return jnp.where(s[0] > 0, gain / error, jnp.any(entries != 0).astype(s.dtype))


def drift_limit(learned: Sequence[float], random: Sequence[float]) -> float:
    """The shortfall above which a matrix counts as drifted, from those of held-out matrices."""
    usual = np.median(learned)
    limit = min(_USUAL_FACTOR * usual, (usual + np.median(random)) / 2)
    return float(max(limit, _WORST_FACTOR * np.quantile(learned, 0.9), _NEGLIGIBLE))


def check_drift(shortfalls: dict[int, float], limit: float, is_guarded: bool) -> dict:
    """Warns if many matrices are above the limit, or any is far above. Returns the facts."""
    drifted = [index for index, value in shortfalls.items() if value > limit]
    is_drifting = (
        len(drifted) > _WORRYING_SHARE * len(shortfalls)
        or max(shortfalls.values()) > _WORRYING_FACTOR * limit
    )
    if is_drifting:
        logging.getLogger("lsketch").warning(
            "lsketch: warning: the data has drifted from the training data, and the sketch is less "
            "accurate on %d of %d matrices (%s). If their rows are in the same order as then, "
            "learn it again%s.",
            len(drifted),
            len(shortfalls),
            listing(drifted),
            "" if is_guarded else ", or pass --guard",
        )
    return {"drift": is_drifting, "drifted_matrices": drifted}
