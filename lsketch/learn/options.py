"""The options that all `learn_*` functions share: their defaults, checks and meaning."""

import contextlib
import dataclasses
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array
from tqdm import tqdm

from lsketch.backend.transfer import to_float
from lsketch.core.checks import check_choice, check_count
from lsketch.runtime.progress_bar import progress_bar

# The methods that give a narrow sketch for low rank. "cluster" gives a wide one.
METHODS = ("random", "values", "inner_product", "greedy", "search", "dense")
VALUE_STEPS = 1000  # the default number of gradient steps on the values
# The grid is that of "A Framework for Learned CountSketch", appendix D.2. Among candidates of equal
# gain, the first is chosen.
_WEIGHTS = {
    "signs": (1.0, -1.0),
    "grid": tuple(sorted(np.linspace(-2, 2, 10), key=lambda t: -abs(t))),
}


class Progress(NamedTuple):
    """What a callback receives after each sweep, each step on the values, or a few greedy rows."""

    stage: str
    """One of "greedy", "search" and "values"."""
    step: int
    """Counts from 1 within the stage."""
    steps: int
    """The number of steps in the stage."""
    loss: float
    """The mean loss on that step's batch of training matrices."""


Callback = Callable[[Progress], object]
Weights = str | Sequence[float]


@dataclasses.dataclass(frozen=True, kw_only=True)
class LearningOptions:
    """The options of `learn_low_rank`, checked before the long read of the training set."""

    size: int
    steps: int = VALUE_STEPS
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
        if check_count("nonzeros", self.nonzeros) > self.size:
            raise ValueError(
                f"nonzeros is {self.nonzeros}, but a column has only size = {self.size} entries."
            )
        check_count("steps", self.steps, minimum=0)
        if self.sweeps is not None:
            check_count("sweeps", self.sweeps, minimum=0)
        check_count("effort", self.effort)
        check_choice("order", self.order, ("norm", "index", "random"))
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

    @property
    def of_training(self) -> dict[str, Any]:
        """The options that `train_values` takes."""
        names = "steps", "batch_size", "optimizer", "callback", "progress"
        return {name: getattr(self, name) for name in names}


def candidate_weights(weights: Weights) -> np.ndarray:
    """The values that `weights` names or lists."""
    if isinstance(weights, str):
        check_choice("weights", weights, _WEIGHTS)
        return np.array(_WEIGHTS[weights])
    values = np.asarray(to_float(weights, "weights"))
    if values.ndim != 1 or not values.any():
        raise ValueError(f"weights must list numbers, not all of them zero, but is {weights!r}.")
    return values


def check_optimizer(optimizer: Any) -> None:
    """Refuses an optimiser that cannot train the values, by tracing one step of it."""
    if optimizer is None:
        return
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise TypeError(
            f"optimizer must be an optax optimiser such as optax.adam(0.1), not {optimizer!r}."
        )

    def one_step(values: list[Array]) -> Any:
        wrapped = with_extra_arguments(optimizer)
        updates, _ = wrapped.update(
            values,
            wrapped.init(values),
            values,
            value=values[0].sum(),
            grad=values,
            value_fn=lambda trial: trial[0].sum(),
        )
        return optax.apply_updates(values, updates)

    try:
        jax.eval_shape(one_step, [jax.ShapeDtypeStruct((1, 4), jnp.float32)])
    except Exception as error:  # each optimiser fails in its own way
        raise TypeError(
            "optimizer cannot step a list of arrays from their gradient, value and value_fn "
            f"({type(error).__name__}: {error}). Pass one such as optax.adam(0.1)."
        ) from error


def with_extra_arguments(optimizer: Any) -> optax.GradientTransformationExtraArgs:
    """The optimiser, made to accept the extra arguments that line searches need."""
    is_wrapper = isinstance(optimizer, optax.MultiSteps)  # its type hides that it accepts them
    inner = optimizer if is_wrapper else optax.with_extra_args_support(optimizer)

    def update(*arguments: Any, **extras: Any) -> Any:
        with jax.numpy_dtype_promotion("standard"):  # optax's schedules mix integers and floats
            return inner.update(*arguments, **extras)

    return optax.GradientTransformationExtraArgs(inner.init, update)


@contextlib.contextmanager
def reporting(
    stage: str, steps: int, callback: Callback | None, show: bool
) -> Iterator[Callable[[int, float], None]]:
    """Yields a function to call with each step's number and loss, for the bar and the callback."""
    with terminal_bar(stage, steps, show) as bar:

        def report(step: int, loss: float) -> None:
            if bar is not None:
                bar.set_postfix_str(f"loss {loss:.3g}", refresh=False)
                bar.update(step - bar.n)
            if callback is not None:
                callback(Progress(stage, step, steps, loss))

        yield report


def terminal_bar(
    stage: str, total: int | None, show: bool
) -> contextlib.AbstractContextManager[tqdm | None]:
    """A progress bar, or None where none would be drawn: even a hidden bar starts a thread."""
    is_drawn = show and hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    return progress_bar(stage, total, show=True) if is_drawn else contextlib.nullcontext()
