"""Compressing a training set once, for several calls that learn from it."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from lsketch.core.matrices import Matrix
from lsketch.learn.data.compression import Compressed, compress_sides
from lsketch.learn.data.training_set import TrainingSet


class Reused(list):
    """A list of training matrices that caches their compressed forms for the latest random key.

    A `learn_*` function returns the same sketch for this list as for a plain one. The matrices must
    not change, and for regression they must always come with the same right-hand sides.

    Attributes:
        with_mean: Whether each compression also computes the mean matrix, so that a later call with
            the method "inner_product" needs no second pass.
    """

    def __init__(self, matrices: Iterable[Matrix], *, with_mean: bool = False) -> None:
        super().__init__(matrices)
        self.with_mean = with_mean
        self._key = b""
        self._forms: dict[Hashable, Any] = {}

    def form(self, key: PRNGKeyArray, settings: Hashable, compress: Callable[[], Any]) -> Any:
        """The result of `compress`, which runs only if this key or these settings are new."""
        key_bytes = np.asarray(jax.random.key_data(key)).tobytes()
        if key_bytes != self._key:
            self.forget()
            self._key = key_bytes
        if settings not in self._forms:
            self._forms[settings] = compress()
        return self._forms[settings]

    def forget(self) -> None:
        """Frees the memory of the compressed forms."""
        self._forms.clear()


def compress_once(
    key: PRNGKeyArray, matrices: Iterable[Matrix], settings: Hashable, compress: Callable[[], Any]
) -> Any:
    """The result of `compress`, from the cache if `matrices` is a `Reused` list."""
    return matrices.form(key, settings, compress) if isinstance(matrices, Reused) else compress()


class ForLowRank(NamedTuple):
    """The compressed training set, for all low-rank methods but "cluster" and "random"."""

    sides: tuple[Compressed, ...]
    """The matrices, and for a two-sided sketch also their transposes."""
    means: list[Array | None]
    """For each side, the entrywise mean of the matrices, compressed to a few columns; or None."""
    shape: tuple[int, int]
    """The common height of the matrices, and their largest width."""


def compress_for_low_rank(
    key: PRNGKeyArray,
    matrices: Iterable[Matrix],
    size: int,
    *,
    sides: int = 1,
    with_mean: bool = False,
    progress: bool = True,
) -> ForLowRank:
    """Compresses the matrices in one pass, or takes the result from a `Reused` list's cache."""
    with_mean = with_mean or (isinstance(matrices, Reused) and matrices.with_mean)

    def compress() -> ForLowRank:
        training = TrainingSet(
            matrices, keep_mean=with_mean, one_width=sides == 2, progress=progress
        )
        compressed = compress_sides(key, training, size, sides)
        means: list[Array | None] = [None] * sides
        if with_mean:
            means = [side.rows[0] for side in compress_sides(key, [training.mean()], size, sides)]
        return ForLowRank(compressed, means, training.shape)

    return compress_once(key, matrices, ("low rank", size, sides, with_mean), compress)
