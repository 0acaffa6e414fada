"""The rules by which the variants of Frequent Directions make room. See docs/guide/streaming.md.

A squared singular value of the buffer is the energy of its direction. In a step, a rule drops the
weakest directions and may lower (shrink) the energy of some others. The step's delta is the most
energy that any one direction loses. From Desai, Ghashami and Phillips, "Improved Practical Matrix
Sketching with Guarantees", sections 2.3 and 3.1.
"""

import dataclasses
import math

from lsketch.backend import Array, backend_of

# Alpha is the share of the directions that may shrink. None lets the user choose it.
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
# These two set the rows in the buffer of "lazy_fd": a multiple of `size`, and the fewest beyond it.
_LAZY_CAPACITY = 3
_LEAST_EXTRA_ROWS = 64


@dataclasses.dataclass(frozen=True)
class Rule:
    """The rule of the variant `method`, with the `size` and `alpha` given to `init`."""

    method: str
    size: int
    alpha: float

    @property
    def capacity(self) -> int:
        """The number of rows in the buffer."""
        if self.method == "lazy_fd":
            return max(_LAZY_CAPACITY * self.size, self.size + _LEAST_EXTRA_ROWS)
        return self.size

    @property
    def shrinkable(self) -> int:
        """How many of the smallest singular values may shrink, counting one that is dropped."""
        count = round(self.alpha * self.size, 6)  # or 0.28 * 25 would come out just above 7
        return max(math.ceil(count), 1)

    @property
    def strength(self) -> int:
        """The t for which a step removes at least t times delta; the error bound falls with it."""
        return math.ceil(self.shrinkable / 2) if self.method.startswith("fast") else self.shrinkable

    @property
    def kept(self) -> int:
        """The number of rows in use after a step."""
        if self.method == "lazy_fd":
            return self.size
        return self.size - 1 - (self.shrinkable - self.strength)

    def shrink(self, squares: Array) -> tuple[Array, Array]:
        """The new energies of the first `kept` directions, and delta.

        `squares` are the energies of the full buffer, in descending order.
        """
        xp = backend_of(squares).xp
        delta = squares[self.kept]
        cut = delta
        if self.method == "lazy_fd":
            # The dropped energy counts towards the `strength * delta` that must be removed.
            cut = xp.maximum(delta - squares[self.kept :].sum() / self.strength, 0)
        may_shrink = xp.arange(self.kept) >= self.size - self.shrinkable
        return xp.maximum(squares[: self.kept] - xp.where(may_shrink, cut, 0), 0), delta
