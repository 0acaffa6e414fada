"""The options that all `learn_*` functions share, and methods that run each stage with them."""

import dataclasses
from typing import Any

import jax
import optax
from jaxtyping import PRNGKeyArray

from lsketch.core.checks import check_choice, check_count
from lsketch.learn.objectives.objective import Objective
from lsketch.learn.placement.greedy import (
    ORDERS,
    Weights,
    candidate_weights,
    greedy_by_scores,
    greedy_placement,
    row_order,
)
from lsketch.learn.placement.search import default_sweeps, search_by_scores
from lsketch.learn.training.progress import Callback
from lsketch.learn.training.values import Loss, check_optimizer, train_values
from lsketch.sketches.random import layer_sizes
from lsketch.sketches.sparse import SparseSketch

# The methods that give a narrow sketch for low rank. "cluster" gives a wide one.
METHODS = ("random", "values", "inner_product", "greedy", "search", "dense")
_POLISH_SWEEPS = 6  # the default for a search that starts from a good sketch


@dataclasses.dataclass(frozen=True, kw_only=True)
class LearningOptions:
    """The options of `learn_low_rank`, checked before the long read of the training set."""

    size: int
    steps: int
    nonzeros: int = 1
    sweeps: int | None = None
    effort: int = 1
    order: str = "norm"
    weights: Weights = "signs"
    greedy_matrices: int = 24
    greedy_loss: str = "bound"
    batch_size: int = 8
    optimizer: optax.GradientTransformation | None = None
    callback: Callback | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", check_count("size", self.size))
        layer_sizes(self.size, self.nonzeros)  # refuses more non-zeros than buckets
        check_count("steps", self.steps, minimum=0)
        check_count("sweeps", self.sweeps or 0, minimum=0)
        check_count("effort", self.effort)
        check_choice("order", self.order, ORDERS)
        candidate_weights(self.weights)  # refuses an unknown name, or a list of zeros
        check_count("greedy_matrices", self.greedy_matrices)
        check_choice("greedy_loss", self.greedy_loss, ("bound", "exact"))
        check_count("batch_size", self.batch_size)
        check_optimizer(self.optimizer)

    def check_method(self, method: str) -> None:
        """Refuses a method of low-rank learning that is unknown, or at odds with the options."""
        check_choice("method", method, (*METHODS, "cluster"))
        if self.nonzeros > 1 and method == "dense":
            raise ValueError(
                'nonzeros applies to sparse sketches: leave it out for method "dense".'
            )
        if self.nonzeros > 1 and method == "cluster":
            raise ValueError('Method "cluster" puts each row in one bucket: leave nonzeros out.')

    def greedy(
        self, key: PRNGKeyArray, objective: Objective, data: Any, seed_rows: int = 0
    ) -> SparseSketch:
        """Runs `greedy_by_scores` on a random subset of the matrices."""
        subset, options = self._for_greedy(key, data)
        return greedy_by_scores(objective, subset, seed_rows=seed_rows, **options)

    def greedy_by_loss(self, key: PRNGKeyArray, loss: Loss, data: Any) -> SparseSketch:
        """Runs `greedy_placement` on a random subset of the matrices."""
        subset, options = self._for_greedy(key, data)
        return greedy_placement(subset, loss, **options)

    def _for_greedy(self, key: PRNGKeyArray, data: Any) -> tuple[Any, dict[str, Any]]:
        """A random subset of the matrices, and the arguments that both greedy functions take."""
        batch_key, order_key = jax.random.split(key)
        batch = jax.random.permutation(batch_key, len(data.rows))[: self.greedy_matrices]
        subset = jax.tree.map(lambda leaf: leaf[batch], data)
        return subset, {
            "size": self.size,
            "order": row_order(order_key, subset.rows, self.order),
            "weights": self.weights,
            "nonzeros": self.nonzeros,
            "callback": self.callback,
            "progress": self.progress,
        }

    def search(
        self,
        key: PRNGKeyArray,
        objective: Objective,
        start: SparseSketch,
        data: Any,
        polish: bool = False,
    ) -> SparseSketch:
        """Runs the position search from the sketch `start`; see `search_by_scores`."""
        usual_sweeps = _POLISH_SWEEPS if polish else default_sweeps(start.shape[1])
        sweeps = self.effort * usual_sweeps if self.sweeps is None else self.sweeps
        return search_by_scores(
            key,
            objective,
            start,
            data,
            sweeps=sweeps,
            callback=self.callback,
            progress=self.progress,
            polish=polish,
        )

    def train(self, key: PRNGKeyArray, sketch: Any, data: Any, loss: Loss) -> Any:
        """Runs `train_values`: gradient descent on the sketch's values."""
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
