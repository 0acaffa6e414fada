"""Runs of consecutive matrices that one call solves: a call costs half as much as a small solve."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from lsketch.adaptive.layout import lay_out, shift_if_centered
from lsketch.adaptive.state import State
from lsketch.adaptive.step import solve_and_learn
from lsketch.core.matrices import Matrix
from lsketch.core.parallel.control import fori_loop
from lsketch.core.products import aligned_empty
from lsketch.core.rounding import is_narrowed

_MOST_MATRICES = 12
_MOST_BYTES = 2**23


class Batch(NamedTuple):
    """Consecutive matrices, from `lay_out`."""

    start: int
    """The index of the first."""
    data: Any
    """One matrix, or a stack of which the first `length` are in use."""
    given: tuple
    """The user's own matrices, where a cast to float32 may have done harm, or else None."""
    origins: tuple
    """What `shift` has taken from each."""

    @property
    def length(self) -> int:
        """How many matrices it has."""
        return len(self.given)

    def matrix(self, place: int) -> Any:
        """One of the matrices."""
        return self.data[place] if self.data.ndim == 3 else self.data


def in_batches(
    matrices: Iterable[Matrix], state: State, name_of: Callable[[int], str]
) -> Iterator[Batch]:
    """Copies each NumPy matrix as it comes, since a generator may fill one buffer again and again.

    If the source fails, the matrices before the failure still come first.
    """
    batch = None
    try:
        for index, unshifted in enumerate(matrices):
            given, origin = shift_if_centered(unshifted, state, name_of(index))
            a = lay_out(given, state, name_of(index))
            if isinstance(a, jax.Array) and len(a.devices()) > 1:
                a = np.asarray(a)  # one matrix is solved on one device
            if batch and not (isinstance(a, np.ndarray) and a.dtype == batch.data.dtype):
                yield batch
                batch = None
            if not isinstance(a, np.ndarray):
                yield Batch(index, a, (given,), (origin,))
                continue
            capacity = max(min(_MOST_BYTES // a.nbytes, _MOST_MATRICES), 1)
            shape = a.shape if capacity == 1 else (capacity, *a.shape)
            batch = batch or Batch(index, aligned_empty(shape, a.dtype), (), ())
            np.copyto(batch.matrix(batch.length), a)
            kept = given if is_narrowed(given, a) else None
            batch = batch._replace(given=(*batch.given, kept), origins=(*batch.origins, origin))
            # The first batches are short, so that the first results come at once.
            if batch.length >= min(capacity, 1 + batch.start // 4):
                yield batch
                batch = None
    except Exception:
        if batch:
            yield batch
        raise
    if batch:
        yield batch


def solve_batch(structure: Any, leaves: list, data: Any, length: Int[Array, ""]) -> tuple:
    """Takes a flattened state, and returns plain containers, which are quick to pass and store.

    Returns:
        The next state's leaves, the factors' arrays for each place in `data`, and a vector for
        each field of the reports.
    """
    state = structure.unflatten(leaves)
    if data.ndim == 2:
        state, (factors, report) = solve_and_learn(state, data)
        return jax.tree.leaves(state), [jax.tree.leaves(factors)], [field[None] for field in report]

    def step(place: Array, carry: tuple) -> tuple:
        state, stacks = carry
        state, result = solve_and_learn(state, data[place])
        return state, jax.tree.map(lambda stack, new: stack.at[place].set(new), stacks, result)

    shapes = jax.eval_shape(solve_and_learn, state, data[0])[1]
    blanks = jax.tree.map(lambda x: jnp.zeros((len(data), *x.shape), x.dtype), shapes)
    state, (factors, reports) = fori_loop(0, length, step, (state, blanks))
    each = list(zip(*map(jnp.unstack, jax.tree.leaves(factors)), strict=True))
    return jax.tree.leaves(state), each, list(reports)
