"""The options that all learning shares, and the placement that each method makes of them."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from lsketch.core.checks import check_choice, check_count
from lsketch.core.compiling import generator_of, jit_quickly
from lsketch.learn.data.compression import Compressed
from lsketch.learn.objectives.objective import Objective
from lsketch.learn.objectives.scores import Bound
from lsketch.learn.placement.dense import dense_sketch
from lsketch.learn.placement.greedy import (
    ORDERS,
    Weights,
    candidate_weights,
    greedy_by_scores,
    row_order,
)
from lsketch.learn.placement.inner_product import inner_product_placement
from lsketch.learn.placement.search import default_sweeps, search_by_scores
from lsketch.learn.training.progress import Callback
from lsketch.learn.training.values import Loss, check_optimizer, train_values
from lsketch.sketches.base import Sketch
from lsketch.sketches.random import identity_sketch, in_layers, layer_sizes
from lsketch.sketches.sparse import SparseSketch

METHODS = ("random", "values", "inner_product", "greedy", "search", "dense")
_POLISH_SWEEPS = 6


@dataclasses.dataclass(frozen=True, kw_only=True)
class Recipe:
    """The options of `learn_low_rank`, checked before the long read of the training set."""

    size: int
    steps: int
    nonzeros: int = 1
    sweeps: int | None = None
    effort: int = 1
    order: str = "norm"
    weights: Weights = "signs"
    greedy_matrices: int = 24
    batch_size: int = 8
    optimizer: optax.GradientTransformation | None = None
    callback: Callback | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", check_count("size", self.size))
        layer_sizes(self.size, self.nonzeros)
        check_count("steps", self.steps, minimum=0)
        check_count("sweeps", self.sweeps or 0, minimum=0)
        check_count("effort", self.effort)
        check_choice("order", self.order, ORDERS)
        candidate_weights(self.weights)
        check_count("greedy_matrices", self.greedy_matrices)
        check_count("batch_size", self.batch_size)
        check_optimizer(self.optimizer)

    def check_method(self, method: str, known: tuple[str, ...] = METHODS) -> None:
        """Refuses a method of low-rank learning that is unknown, or at odds with the options."""
        check_choice("method", method, known)
        if self.nonzeros > 1 and method == "dense":
            raise ValueError(
                'nonzeros applies to sparse sketches: leave it out for method "dense".'
            )
        if self.nonzeros > 1 and method == "cluster":
            raise ValueError('Method "cluster" puts each row in one bucket: leave nonzeros out.')

    def random(self, key: PRNGKeyArray, height: int, dtype: Any) -> SparseSketch:
        """Random signs and positions: a CountSketch for each non-zero, one under another."""
        random, sizes = generator_of(key), np.array(layer_sizes(self.size, self.nonzeros))[:, None]
        positions = sizes.cumsum()[:, None] - 1 - random.integers(sizes, size=(len(sizes), height))
        signs = random.choice(np.array([-1, 1], dtype), positions.shape)
        return jit_quickly(SparseSketch, "size")(positions.astype(np.int32), signs, size=self.size)

    def greedy(
        self, key: PRNGKeyArray, objective: Objective, data: Any, founders: int = 0
    ) -> SparseSketch:
        """Greedy placement on a random few of the matrices."""
        batch_key, order_key = jax.random.split(key)
        batch = jax.random.permutation(batch_key, len(data.rows))[: self.greedy_matrices]
        few = jax.tree.map(lambda leaf: leaf[batch], data)
        order = row_order(order_key, few.rows, self.order)
        reporting = self.callback, self.progress
        return greedy_by_scores(
            objective, few, self.size, order, self.weights, self.nonzeros, *reporting, founders
        )

    def search(
        self,
        key: PRNGKeyArray,
        objective: Objective,
        start: SparseSketch,
        data: Any,
        polish: bool = False,
    ) -> SparseSketch:
        """The position search."""
        usual = _POLISH_SWEEPS if polish else default_sweeps(start.shape[1])
        sweeps = self.effort * usual if self.sweeps is None else self.sweeps
        reporting = self.callback, self.progress
        return search_by_scores(key, objective, start, data, sweeps, *reporting, polish)

    def train(self, key: PRNGKeyArray, sketch: Any, data: Any, loss: Loss) -> Any:
        """Gradient descent on the values."""
        return train_values(
            key,
            sketch,
            data,
            loss,
            steps=self.steps,
            batch_size=self.batch_size,
            optimizer=self.optimizer,
            callback=self.callback,
            progress=self.progress,
        )

    def place_for_low_rank(
        self,
        keys: tuple[PRNGKeyArray, PRNGKeyArray],
        method: str,
        data: Compressed,
        mean: Float[Array, "n width"] | None,
        rank: int,
    ) -> Sketch:
        """The sketch before its values are trained. Only "inner_product" reads the mean matrix."""
        (place_key, search_key), height, dtype = keys, data.rows.shape[1], data.rows.dtype
        if method == "dense":
            return dense_sketch(place_key, data, rank, self.size)
        if self.size >= height:
            return identity_sketch(self.size, height, dtype, self.nonzeros)
        if method == "inner_product":
            place = functools.partial(inner_product_placement, a=mean, rank=rank)
            return in_layers(place_key, place, self.size, self.nonzeros)
        if method == "greedy":
            return self.greedy(place_key, Bound(rank), data)
        start = self.random(place_key, height, dtype)
        return self.search(search_key, Bound(rank), start, data) if method == "search" else start
