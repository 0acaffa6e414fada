"""What solvers return, and the checks that name the cause of a NaN, an overflow or an underflow.

A non-finite entry of `a` spreads to `sketch @ a`, unless a `RowSample` skips its row, and the
guarded factorisations pass it on as NaN. So a solver checks only its small result, and reads `a`
again only to explain a failure.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Float, Inexact

from lsketch.core.checks import is_traced
from lsketch.core.matrices import (
    Matrix,
    as_numbers,
    as_real,
    check_finite,
    largest_magnitude,
    out_of_range,
)
from lsketch.operators import as_real_or_operator
from lsketch.operators.base import Operator
from lsketch.operators.rounding import check_fit


class LowRank(NamedTuple):
    """A truncated SVD, laid out as in NumPy: the matrix is `(u * s) @ vt`."""

    u: Inexact[Array, "*batch n rank"]
    """Orthonormal columns."""
    s: Float[Array, "*batch rank"]
    """Non-negative, in descending order."""
    vt: Inexact[Array, "*batch rank d"]
    """Orthonormal rows. The largest entry of each is real and positive."""


# It is a dataclass too, since `dask.compute` would rebuild a plain named tuple without the mean.
@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(init=False, eq=False)
class CenteredLowRank(LowRank):  # type: ignore[misc]
    """The truncated SVD of a centred matrix: the matrix is `(u * s) @ vt + mean`.

    It unpacks into `u, s, vt`, as a `LowRank` does.

    Attributes:
        mean: The column means, of shape (d,).
    """

    u: Inexact[Array, "*batch n rank"]
    s: Float[Array, "*batch rank"]
    vt: Inexact[Array, "*batch rank d"]
    mean: Inexact[Array, "*batch d"]

    def __new__(cls, u: Any, s: Any, vt: Any, mean: Any) -> Self:
        """Keeps the mean as an attribute, so that the tuple has three items."""
        factors = super().__new__(cls, u, s, vt)
        factors.mean = mean
        return factors

    def __getnewargs__(self) -> tuple:
        return (*self, self.mean)  # Pickle passes these to `__new__`.

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | {"mean": self.mean}

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**self._asdict() | changes)

    def tree_flatten(self) -> tuple[tuple, None]:
        """All four arrays, for JAX."""
        return (*self, self.mean), None

    @classmethod
    def tree_unflatten(cls, _: None, arrays: tuple) -> Self:
        """The inverse of `tree_flatten`."""
        return cls(*arrays)


def as_factors(arrays: Sequence[Any]) -> LowRank:
    """A `LowRank` from (u, s, vt), or a `CenteredLowRank` from (u, s, vt, mean)."""
    return LowRank(*arrays) if len(arrays) == 3 else CenteredLowRank(*arrays)


def check_result(
    result: Array | np.ndarray,
    sketches: Any,
    a: Matrix | Operator,
    *,
    power: int = 1,
    name: str = "a",
) -> None:
    """Raises an error that names the cause, if `result` is not finite or has underflowed.

    `result` scales as `a ** power`: the power is 1 for singular values, and 2 for a squared cost.
    """
    if is_traced(result):
        return
    limits = np.finfo(result.dtype)
    smallest = float(limits.tiny / limits.eps)  # Below this, significant terms flush to zero.
    top = float(np.abs(np.asarray(result)).max())
    if smallest <= top <= float(limits.max):
        return
    if isinstance(a, Operator):  # An operator checks its own entries, and does not expose them.
        _check_sketches(sketches)
        if top != 0:
            raise out_of_range(f"The result for {name}", top, limits.dtype)
        return
    magnitude = largest_magnitude(as_numbers(a, name), name)
    _check_sketches(sketches)
    has_underflowed = 0 < magnitude < smallest ** (1 / power)
    if not np.isfinite(top) or has_underflowed:
        raise out_of_range(name, magnitude, limits.dtype)


def check_solution(result: Array, sketches: Any, a: Any, b: Matrix | None = None) -> bool:
    """Raises an error that names the cause, if the `result` of a regression is not finite.

    Given `b`, it also warns if the cast to float32 has spoiled the fit, and returns whether it has.
    """
    if is_traced(result):
        return False
    if np.isfinite(result).all():
        return b is not None and check_fit(as_real_or_operator(a, "a"), as_real(b, "b"), result)
    data = {"a": a} if b is None else {"a": a, "b": b}
    sizes = [
        f"{largest_magnitude(as_real(x, name), name):.1e} in {name}"
        for name, x in data.items()
        if not isinstance(x, Operator)
    ]
    _check_sketches(sketches)
    raise ValueError(
        f"The result is not finite in {result.dtype}, with entries up to {' and '.join(sizes)}: "
        "rescale the data, or pass float64 data with jax_enable_x64 on."
    )


def _check_sketches(sketches: Any) -> None:
    for leaf in jax.tree.leaves(sketches):
        check_finite(leaf, "The sketch")
