"""The common type of all one-pass summaries."""

import abc
from collections.abc import Iterator
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt

from lsketch.core.matrices import Matrix
from lsketch.stream.blocks import each_chunk

_KEY_TYPE = "threefry2x32"


class Summary(abc.ABC, struct.PyTreeNode):
    """The state of a stream: a pytree of fixed size, from `init`.

    Attributes:
        method: As given to `init`.
        size: The number of rows that `read` returns.
        rows: The rows held now, in the method's own form.
    """

    method: str = struct.field(pytree_node=False)
    size: int = struct.field(pytree_node=False)
    rows: Float[Array, "capacity width"]

    takes_sparse: ClassVar[bool] = False  # whether `_add` accepts a SciPy sparse chunk

    @property
    def width(self) -> int:
        """The length of a row."""
        return self.rows.shape[-1]

    def _chunks(self, block: Matrix, name: str) -> Iterator[tuple]:
        """Cuts a block into chunks, and yields the arguments of `_add` for each."""
        return each_chunk(block, self.rows.dtype, name, self.takes_sparse)

    @abc.abstractmethod
    def _add(self, chunk: Matrix, count: Int[Array, ""]) -> Self:
        """The summary after the first `count` rows of `chunk`, whose other rows are zero."""

    @abc.abstractmethod
    def _merge(self, other: Self) -> Self:
        """The summary of this stream followed by that of `other`, which has the same options."""

    @abc.abstractmethod
    def _read(self) -> Float[Array, "size width"]:
        """The sketch of all rows so far."""

    @abc.abstractmethod
    def _is_consistent(self) -> bool:
        """Whether the fields have values that a stream could give. `load` checks files by it."""


class RandomSummary(Summary):
    """A summary that draws random numbers.

    Attributes:
        seed: The data of its key, as plain integers that can be saved.
        count: How many rows it has seen.
    """

    seed: UInt[Array, " 2"]
    count: Int[Array, ""]

    def key_for(self, number: Int[Array, ""], purpose: int = 0) -> PRNGKeyArray:
        """The key for the row or step `number`. Each `purpose` has independent keys."""
        key = jax.random.wrap_key_data(self.seed, impl=_KEY_TYPE)
        return jax.random.fold_in(jax.random.fold_in(key, purpose), number)

    def row_keys(self, length: int) -> PRNGKeyArray:
        """Keys for the next rows, which do not depend on how the stream is cut into blocks."""
        return jax.vmap(self.key_for)(self.count + jnp.arange(length, dtype=jnp.int32))

    def _is_consistent(self) -> bool:
        return bool(self.count >= 0)


def random_fields(key: PRNGKeyArray) -> dict[str, Array]:
    """The fields of a `RandomSummary` that has seen nothing."""
    return {"seed": jax.random.bits(key, (2,), jnp.uint32), "count": jnp.zeros((), jnp.int32)}
