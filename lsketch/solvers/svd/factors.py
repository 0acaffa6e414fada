"""The result of a truncated SVD."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
from jaxtyping import Array, Float


class LowRank(NamedTuple):
    """A truncated SVD, laid out as in NumPy: the matrix is `(u * s) @ vt`."""

    u: Float[Array, "n rank"]
    """Orthonormal columns."""
    s: Float[Array, " rank"]
    """Non-negative, in descending order."""
    vt: Float[Array, "rank d"]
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

    u: Float[Array, "n rank"]
    s: Float[Array, " rank"]
    vt: Float[Array, "rank d"]
    mean: Float[Array, " d"]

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
