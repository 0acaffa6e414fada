"""Gradient descent on the values of a sparse sketch, with its positions fixed."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from lsketch.backend.arrays import reciprocal
from lsketch.core.checks import check_count, check_key
from lsketch.learn.training.progress import Callback, reporting
from lsketch.learn.training.sharding import Axes, DataParallelStep, mean_over, own_row
from lsketch.runtime.blas_threads import one_blas_thread
from lsketch.runtime.compiling import generator_of
from lsketch.runtime.meshes import off_the_mesh
from lsketch.sketches.sparse import SparseSketch

Loss = Callable[[Any, Any], Float[Array, ""]]
Sketches = TypeVar("Sketches")

_LEARNING_RATE = 0.2
_STEPS_PER_REPORT = 25  # steps in one compiled call, after which progress is reported
_CPU_CACHE_BYTES = 2**21  # bounds the bytes of the examples that a CPU evaluates at once


class _State(NamedTuple):
    """What one step on the values hands to the next."""

    values: list[Array]
    """The values of each sparse sketch."""
    optimizer_state: optax.OptState
    scale: Float[Array, ""]
    """The factor on the loss: the inverse of the first non-zero loss, and zero until then."""
    losses: Float[Array, " steps"]
    """The unscaled loss at each step of this call."""


@off_the_mesh
def train_values(
    key: PRNGKeyArray,
    sketch: Sketches,
    data: Any,
    loss: Loss,
    *,
    steps: int = 1000,
    batch_size: int = 8,
    optimizer: optax.GradientTransformation | None = None,
    callback: Callback | None = None,
    progress: bool = True,
) -> Sketches:
    """Lowers the mean of `loss` over `data` by stochastic gradient descent on `sketch.values`.

    This is the method of Indyk, Vakilian and Yuan (2019), and the second stage of
    [Li et al. (2023)](https://arxiv.org/abs/2306.06611). The optimiser sees the loss divided by its
    size at the start, so one learning rate suits data of any scale.

    Args:
        key: A JAX random key.
        sketch: The starting point, with values of about unit size: a `SparseSketch`, or a pytree
            such as a `TwoSidedSketch`, whose sparse sketches are trained together.
        data: A pytree of arrays whose leading axis counts the examples, as from `compress`. After
            `shard`, each device works on its own examples.
        loss: Maps a sketch and one example to a scalar. Compiled code is reused when the same
            function, and the same optimiser, are passed again.
        steps: How many steps to take.
        batch_size: How many examples each step draws.
        optimizer: Any optax optimiser. By default Adam, with a cosine decay from 0.2.
        callback: Called with a `Progress` for each step.
        progress: Whether to draw a progress bar on a terminal.

    Returns:
        The sketch with the same positions, and new values.

    Raises:
        FloatingPointError: If training diverges.
    """
    check_key(key)
    steps = check_count("steps", steps, minimum=0)
    batch_size = check_count("batch_size", batch_size)
    check_optimizer(optimizer)
    values = _values_of(sketch)
    if not values:
        raise TypeError(f"There is no SparseSketch to train in a {type(sketch).__name__}.")
    if steps == 0:
        return sketch
    optimizer = optimizer or _default_optimizer(steps)
    state = optimizer.init(values)
    scale = jnp.zeros((), values[0].dtype)
    take_steps = DataParallelStep(_take_steps, data, loss=loss, optimizer=optimizer)
    random = generator_of(key)
    with one_blas_thread(), reporting("values", steps, callback, progress) as report:
        for start in range(0, steps, _STEPS_PER_REPORT):
            stop = min(start + _STEPS_PER_REPORT, steps)
            draws = [take_steps.draw_batch(random, batch_size) for _ in range(_STEPS_PER_REPORT)]
            batches = np.stack(draws, axis=1)
            sketch, state, scale, losses = take_steps(sketch, state, scale, batches, stop - start)
            if not all(np.isfinite(array).all() for array in (losses, *_values_of(sketch))):
                raise FloatingPointError(
                    f"Training reached NaN or infinity within {stop} steps: lower the optimiser's "
                    "learning rate, and check that the loss and the data are finite."
                )
            for step, value in enumerate(losses.tolist()[: stop - start], start + 1):
                report(step, value)
    return sketch


def check_optimizer(optimizer: Any) -> None:
    """Refuses an optimiser that cannot train the values, by tracing one step of it."""
    if optimizer is None:
        return
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise TypeError(
            f"optimizer must be an optax optimiser such as optax.adam(0.1), not {optimizer!r}."
        )

    def one_step(values: list[Array]) -> Any:
        wrapped = _with_extra_arguments(optimizer)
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


def _with_extra_arguments(optimizer: Any) -> optax.GradientTransformationExtraArgs:
    """The optimiser, made to accept the extra arguments that line searches need."""
    is_wrapper = isinstance(optimizer, optax.MultiSteps)  # its type hides that it accepts them
    inner = optimizer if is_wrapper else optax.with_extra_args_support(optimizer)

    def update(*arguments: Any, **extras: Any) -> Any:
        with jax.numpy_dtype_promotion("standard"):  # optax's schedules mix integers and floats
            return inner.update(*arguments, **extras)

    return optax.GradientTransformationExtraArgs(inner.init, update)


@jax.jit
def normalise_buckets(sketch: SparseSketch) -> SparseSketch:
    """Scales each bucket's values to a root mean square of one, which keeps the row space."""
    positions, values = sketch.positions, sketch.values
    zeros = jnp.zeros(sketch.size, sketch.dtype)
    counts = zeros.at[positions].add(1)
    squares = zeros.at[positions].add(values**2)
    scale = jnp.sqrt(counts * reciprocal(squares))
    return sketch.replace(values=values * scale[positions])


@functools.lru_cache(maxsize=16)  # a new optimiser object would be compiled anew
def _default_optimizer(steps: int) -> optax.GradientTransformation:
    return optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, steps))


def _is_sparse(node: Any) -> bool:
    return isinstance(node, SparseSketch)


def _values_of(sketches: Any) -> list[Array]:
    return [part.values for part in jax.tree.leaves(sketches, _is_sparse) if _is_sparse(part)]


def _with_values(sketches: Sketches, values: list[Array]) -> Sketches:
    new = iter(values)
    return jax.tree.map(
        lambda part: part.replace(values=next(new)) if _is_sparse(part) else part,
        sketches,
        is_leaf=_is_sparse,
    )


def _batch_mean(function: Callable[[Any], Any], data: Any, batch: Array, axes: Axes) -> Any:
    """The mean of `function`, vmapped over the examples numbered `batch`."""
    # A CPU takes as many at once as fit its cache, which halves the time for large matrices.
    example_bytes = sum(leaf.nbytes // len(leaf) for leaf in jax.tree.leaves(data))
    at_once = _CPU_CACHE_BYTES // example_bytes if jax.default_backend() == "cpu" else len(batch)
    results = lax.map(
        lambda index: function(jax.tree.map(lambda leaf: leaf[index], data)),
        batch,
        batch_size=at_once if at_once > 1 else None,
    )
    return mean_over(axes, jax.tree.map(lambda result: result.mean(axis=0), results))


def _take_steps(
    data: Any,
    sketch: Sketches,
    state: optax.OptState,
    scale: Float[Array, ""],
    batches: Int[Array, "devices steps batch"],
    steps: int,
    loss: Loss,
    optimizer: optax.GradientTransformation,
    axes: Axes,
) -> tuple[Sketches, optax.OptState, Array, Array]:
    """Takes `steps` steps. Returns the sketch, the optimiser's state, `scale` and the losses."""

    def loss_of(values: list[Array], example: Any) -> Array:
        return loss(_with_values(sketch, values), example).astype(scale.dtype)

    def take_step(step: Array, last: _State) -> _State:
        batch = own_row(axes, batches)[step]
        value_and_grad = functools.partial(jax.value_and_grad(loss_of), last.values)
        value, grad = _batch_mean(value_and_grad, data, batch, axes)
        scale = jnp.where(last.scale > 0, last.scale, reciprocal(jnp.abs(value)))
        grad = [scale.astype(part.dtype) * part for part in grad]

        def scaled_loss(trial: list[Array]) -> Array:
            return scale * _batch_mean(functools.partial(loss_of, trial), data, batch, axes)

        # Line searches, as in optax.lbfgs, need the extra arguments.
        updates, optimizer_state = _with_extra_arguments(optimizer).update(
            grad,
            last.optimizer_state,
            last.values,
            value=scale * value,
            grad=grad,
            value_fn=scaled_loss,
        )
        values = optax.apply_updates(last.values, updates)
        return _State(values, optimizer_state, scale, last.losses.at[step].set(value))

    start = _State(_values_of(sketch), state, scale, jnp.zeros(_STEPS_PER_REPORT, scale.dtype))
    end = lax.fori_loop(0, steps, take_step, start)
    return _with_values(sketch, end.values), end.optimizer_state, end.scale, end.losses
