"""The test of convergence for least squares, which depends on neither the sketch nor the units.

The *gain* at a point is the amount by which the squared residual can still fall: `g' (A'A)^+ g`,
for the gradient g. A solver estimates it as `|R' g|^2`, with its preconditioner R. But if the
user's sketch lengthens some vector `A x` greatly, that estimate can be far too small. So solvers
confirm it with the *reference preconditioner*, which comes from a random sketch of their own.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from lsketch.backend.inverse import whitener
from lsketch.operators.products import Operand
from lsketch.sketches.base import Sketch
from lsketch.sketches.random import identity_sketch, sparse_jl_sketch
from lsketch.sketches.sparse import SparseSketch

# The reference sketch has this many rows for each column of A, and at least `_LEAST_ROWS`.
_ROWS_PER_COLUMN = 20
_LEAST_ROWS = 1000

# These are in units of eps.
OBJECTIVE_ROUNDING = 16  # A smaller relative rise of the squared residual is rounding error.
_RANK_CUTOFF = 8  # A singular value below this many eps of the largest counts as zero.
_ROUNDING = 128  # Rounding may hide a change of the residual by this many eps of |b|.
_NEGLIGIBLE_CHANGE = 4  # A change of the residual by this many eps of |b| is not worth a step.


def reference_preconditioner(a: Operand) -> Float[Array, "d d"]:
    """R for which `a @ R` is nearly orthonormal, from a random sketch with a fixed key."""
    return whitener(embed(jax.random.key(0), a, _ROWS_PER_COLUMN), cutoff=_RANK_CUTOFF)


def embed(key: PRNGKeyArray, a: Operand, rows_per_column: int) -> Float[Array, "size d"]:
    """`S A` for a sparse JL sketch S, or A itself if it has no more rows than S would."""
    n, d = a.shape
    size = max(rows_per_column * d, _LEAST_ROWS)
    if n <= size:
        return identity_sketch(n, n, a.dtype).apply(a)
    return sparse_jl_sketch(key, size, n, dtype=a.dtype).apply(a)


def squared_norm_bound(sketch: Sketch) -> Float[Array, ""]:
    """An upper bound on `|sketch @ y|^2 / |y|^2`. It is infinite unless the sketch is sparse."""
    if not isinstance(sketch, SparseSketch):
        return jnp.array(jnp.inf, sketch.dtype)
    squares = jnp.zeros(sketch.size, sketch.dtype).at[sketch.positions].add(sketch.values**2)
    return len(sketch.values) * squares.max()


def negligible_gain(b: Array, residual: Array, tolerance: float) -> Float[Array, " responses"]:
    """For each response, the fall in its squared residual that is not worth another step."""
    rounding = (_NEGLIGIBLE_CHANGE * jnp.finfo(b.dtype).eps) ** 2 * (b**2).sum(axis=0)
    return tolerance**2 * (residual**2).sum(axis=0) + rounding


def is_near_optimum(
    gain: Float[Array, " responses"], b: Array, residual: Array, tolerance: float
) -> Bool[Array, " responses"]:
    """For each response, whether `gain` is within the tolerance, or too small to resolve.

    The gain may be `max(tolerance ** 2, eps ** 0.5)` of the squared residual, so this check cannot
    tell apart tolerances below 0.019 in float32. The solvers' own stopping rules are finer.
    `gain` must be an upper bound, or be measured with the reference preconditioner.
    """
    eps = jnp.finfo(b.dtype).eps
    share = jnp.maximum(tolerance**2, eps**0.5)
    return gain <= share * (residual**2).sum(axis=0) + (_ROUNDING * eps) ** 2 * (b**2).sum(axis=0)
