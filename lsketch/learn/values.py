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
from lsketch.learn.options import (
    VALUE_STEPS,
    Callback,
    check_optimizer,
    reporting,
    with_extra_arguments,
)
from lsketch.learn.sharding import Axes, DataParallelStep, mean_over, own_row
from lsketch.runtime.blas_threads import one_blas_thread
from lsketch.runtime.compiling import generator_of
from lsketch.runtime.meshes import off_the_mesh
from lsketch.sketches.sparse import SparseSketch

Loss = Callable[[Any, Any], Float[Array, ""]]
Sketches = TypeVar("Sketches")

_LEARNING_RATE = 0.2
_STEPS_PER_REPORT = 25  # steps in one compiled call, after which progress is reported
_CPU_CACHE_BYTES = 2**21  # bounds the bytes of the examples that a CPU evaluates at once


class _Descent(NamedTuple):
    """The state of the gradient descent, which one step hands to the next."""

    values: list[Array]
    """The values of each sparse sketch."""
    optimizer_state: optax.OptState
    scale: Float[Array, ""]
    """The factor on the loss: the inverse of the first non-zero loss, and zero until then."""
    losses: Float[Array, " steps"]
    """The unscaled loss at each step of this call."""


def descend(
    data: Any,
    sketch: Any,
    start: _Descent,
    batches: Int[Array, "devices steps batch"],
    steps: Int[Array, ""],
    loss: Loss,
    optimizer: optax.GradientTransformation,
    axes: Axes,
) -> _Descent:
    """Algorithm 2 of "A Framework for Learned CountSketch": gradient steps on the values.

    The paper's v is `values`, `H(v)` is `sketch` with those values, and `L_A(G(S, A))` is
    `loss(sketch, example)`. `train_values` calls this for a few of the `n_iter` steps at a time, to
    report progress in between. It departs from the print in three ways:

    - The batches of line 3 are drawn beforehand, on the host.
    - Line 4 is a step of any optimiser. With `optax.sgd` it is the printed one.
    - The gradient is of the batch's mean loss, divided by its size at the start.
    """

    def loss_of(values: list[Array], example: Any) -> Array:
        return loss(_with_values(sketch, values), example).astype(start.scale.dtype)

    def take_step(step: Array, last: _Descent) -> _Descent:
        # Line 3: take a batch of the training set.
        batch = own_row(axes, batches)[step]

        # Line 4: move the values against the gradient of the batch's loss.
        value_and_grad = functools.partial(jax.value_and_grad(loss_of), last.values)
        value, grad = _batch_mean(value_and_grad, data, batch, axes)
        scale = jnp.where(last.scale > 0, last.scale, reciprocal(jnp.abs(value)))
        grad = [scale.astype(part.dtype) * part for part in grad]

        def scaled_loss(trial: list[Array]) -> Array:
            return scale * _batch_mean(functools.partial(loss_of, trial), data, batch, axes)

        # Line searches, as in optax.lbfgs, need the extra arguments.
        updates, optimizer_state = with_extra_arguments(optimizer).update(
            grad,
            last.optimizer_state,
            last.values,
            value=scale * value,
            grad=grad,
            value_fn=scaled_loss,
        )
        values = optax.apply_updates(last.values, updates)
        return _Descent(values, optimizer_state, scale, last.losses.at[step].set(value))

    return lax.fori_loop(0, steps, take_step, start)  # line 1


@off_the_mesh
def train_values(
    key: PRNGKeyArray,
    sketch: Sketches,
    data: Any,
    loss: Loss,
    *,
    steps: int = VALUE_STEPS,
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
    optimizer = optimizer or decaying_adam(steps)
    dtype = values[0].dtype
    losses = jnp.zeros(_STEPS_PER_REPORT, dtype)
    state = _Descent(values, optimizer.init(values), jnp.zeros((), dtype), losses)
    take_steps = DataParallelStep(descend, data, loss=loss, optimizer=optimizer)
    random = generator_of(key)
    with one_blas_thread(), reporting("values", steps, callback, progress) as report:
        for start in range(0, steps, _STEPS_PER_REPORT):
            stop = min(start + _STEPS_PER_REPORT, steps)
            draws = [take_steps.draw_batch(random, batch_size) for _ in range(_STEPS_PER_REPORT)]
            batches = np.stack(draws, axis=1)
            state = take_steps(sketch, state, batches, stop - start)
            if not all(np.isfinite(array).all() for array in (state.losses, *state.values)):
                raise FloatingPointError(
                    f"Training reached NaN or infinity within {stop} steps: lower the optimiser's "
                    "learning rate, and check that the loss and the data are finite."
                )
            for step, value in enumerate(state.losses.tolist()[: stop - start], start + 1):
                report(step, value)
    return _with_values(sketch, state.values)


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
def decaying_adam(steps: int, rate: float = _LEARNING_RATE) -> optax.GradientTransformation:
    """The default optimiser: Adam, whose learning rate falls from `rate` along a cosine."""
    return optax.adam(optax.cosine_decay_schedule(rate, max(steps, 1)))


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
