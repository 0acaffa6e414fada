"""Several matrices of one shape on the host, whose products are made together."""

from collections.abc import Sequence

import numpy as np

from lsketch.backend.arrays import adjoint
from lsketch.operators.base import Operator
from lsketch.operators.dense import Dense

SMALL_ENTRIES = 2**15  # a call from Python takes as long as the product with such a matrix


class Stack:
    """`gram` and `times` for several operators, with a first axis that counts the matrices.

    Small dense matrices are joined into one array, so that one call of NumPy serves all.
    """

    def __init__(self, matrices: Sequence[Operator]) -> None:
        self._matrices = matrices
        are_small = all(isinstance(a, Dense) and a.source.size <= SMALL_ENTRIES for a in matrices)
        self._joined = np.array([a.source for a in matrices]) if are_small else None

    def gram(self, precise: bool) -> np.ndarray:
        """Each `A' A`, as from `Operator.gram`."""
        if self._joined is None:
            return np.stack([a.gram(precise) for a in self._matrices])
        wide = self._joined.astype(np.promote_types(self._joined.dtype, np.float64), copy=False)
        return adjoint(wide) @ wide

    def times(self, x: np.ndarray) -> np.ndarray:
        """Each matrix times its own factor."""
        if self._joined is None:
            return np.stack([a.times(part) for a, part in zip(self._matrices, x, strict=True)])
        return self._joined @ x
