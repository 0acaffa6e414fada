"""Whether a point is optimal, by a measure that neither the user's sketch nor the units can fool.

With g the gradient, the squared residual can still fall by `g' (A'A)^+ g`. A solver sees that
only through its sketch, and a sketch that overstates A hides most of it.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from lsketch.backend.inverse import whitener
from lsketch.operators.products import Operand
from lsketch.sketches.base import Sketch
from lsketch.sketches.random import identity_sketch, sparse_jl_sketch
from lsketch.sketches.sparse import SparseSketch

OBJECTIVE_ROUNDING = 16  # a smaller rise of the squared residual is none, in units of eps
_ROWS_PER_COLUMN = 20
_LEAST_ROWS = 1000
_RANK_CUTOFF = 8  # in units of eps; a weaker direction of A counts as zero
_ROUNDING = 128  # of b, in units of eps
_NEGLIGIBLE_CHANGE = 4  # of the residual, as a share of b, in units of eps


def trusted_whitener(a: Operand) -> Float[Array, "d d"]:
    """R for which `a @ R` is nearly orthonormal, from a fixed embedding of the solver's own."""
    n, d = a.shape
    size = max(_ROWS_PER_COLUMN * d, _LEAST_ROWS)
    if n <= size:
        sketch = identity_sketch(n, n, a.dtype)
    else:
        sketch = sparse_jl_sketch(jax.random.key(0), size, n, dtype=a.dtype)
    return whitener(sketch.apply(a), cutoff=_RANK_CUTOFF)


def most_overstated(sketch: Sketch) -> Float[Array, ""]:
    """A bound on `|sketch @ y|^2 / |y|^2` for every y; infinite where none is at hand."""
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
    """Whether a true `gain` is within the tolerance, or within what rounding lets a solver know."""
    eps = jnp.finfo(b.dtype).eps
    share = jnp.maximum(tolerance**2, eps**0.5)
    return gain <= share * (residual**2).sum(axis=0) + (_ROUNDING * eps) ** 2 * (b**2).sum(axis=0)
