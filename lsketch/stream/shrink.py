"""The rules by which the variants of Frequent Directions make room. See docs/guide/streaming.md.

A rule sees the squared singular values of a full buffer, in descending order. It says which stay,
and how much one direction can have lost. From Desai, Ghashami and Phillips, "Improved Practical
Matrix Sketching with Guarantees", sections 2.3 and 3.1.
"""

import dataclasses
import math

from lsketch.backend import Array, backend_of

# For each method, its alpha if that is fixed.
ALPHAS: dict[str, float | None] = {
    "lazy_fd": None,
    "fd": 1.0,
    "fast_fd": 1.0,
    "alpha_fd": None,
    "fast_alpha_fd": None,
    "isvd": 0.0,
    "space_saving": 1.0,
    "compensative_fd": 1.0,
}
_LAZY_CAPACITY = 3  # times the size
_LEAST_SPARE_ROWS = 64


@dataclasses.dataclass(frozen=True)
class Rule:
    """One variant, at one size."""

    method: str
    size: int
    alpha: float

    @property
    def capacity(self) -> int:
        """The rows in the buffer."""
        if self.method == "lazy_fd":
            return max(_LAZY_CAPACITY * self.size, self.size + _LEAST_SPARE_ROWS)
        return self.size

    @property
    def span(self) -> int:
        """How many of the smallest singular values may shrink."""
        count = round(self.alpha * self.size, 6)  # or 0.28 * 25 would come out just above 7
        return max(math.ceil(count), 1)

    @property
    def strength(self) -> int:
        """A step gives up at least this many times the energy that one direction can lose."""
        return math.ceil(self.span / 2) if self.method.startswith("fast") else self.span

    @property
    def kept(self) -> int:
        """The rows in use after a step."""
        if self.method == "lazy_fd":
            return self.size
        return self.size - 1 - (self.span - self.strength)

    def shrink(self, squares: Array) -> tuple[Array, Array]:
        """The new squares of the first `kept` directions, and the most that any has lost."""
        xp = backend_of(squares).xp
        delta = squares[self.kept]
        cut = delta
        if self.method == "lazy_fd":
            # What is dropped counts towards the energy that the guarantee needs given up.
            cut = xp.maximum(delta - squares[self.kept :].sum() / self.strength, 0)
        may_shrink = xp.arange(self.kept) >= self.size - self.span
        return xp.maximum(squares[: self.kept] - xp.where(may_shrink, cut, 0), 0), delta
