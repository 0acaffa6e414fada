"""What all programs that learn share: the options in `config.learn`, and the cost of learning."""

import contextlib
import dataclasses
import functools
import inspect
import statistics
import time
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray
from ml_collections import ConfigDict

from configs.parts import BUILT_IN_OPTIONS
from experiments.common import own
from experiments.common.sweep import Cell
from lsketch.core.checks import check_positive
from lsketch.core.matrices import as_dense, working_dtype
from lsketch.learn.compression import Reused
from lsketch.learn.low_rank import usual_steps
from lsketch.learn.values import decaying_adam, train_values

# The options of `config.learn` that training the values reads, and those of greedy placement.
TRAINING = ("steps", "batch_size", "learning_rate")
GREEDY = ("order", "weights", "greedy_matrices")
TIMES = ("training_s", "compiling_s")  # the columns for the cost of learning


def options_for(config: ConfigDict, used: Collection[str]) -> dict[str, Any]:
    """Those options of `config.learn` that are set, and are among `used`."""
    return {
        name: value for name, value in config.learn.items() if value is not None and name in used
    }


def refuse_ignored(config: ConfigDict, used: Iterable[Collection[str]]) -> None:
    """Refuses an option that is set, if none of the methods uses it."""
    in_use = {name for names in used for name in names}
    for name, value in config.learn.items():
        if value is not None and name not in in_use:
            advice = "leave it out"
            # Only lra and kmeans have the step +values, and only their configs have this field.
            if name in (*TRAINING, "loss") and "two_sided" in config:
                advice += ", or train the values of one with METHOD+values"
            raise ValueError(
                f"None of these methods uses learn.{name}, so {advice}. "
                f"They take: {', '.join(sorted(in_use)) or 'no option'}."
            )


def own_keywords(config: ConfigDict, base: str) -> tuple[str, ...]:
    """The options of `config.learn` that a user's method takes. `**options` gets none of ours."""
    if not own.is_own(base):
        return ()
    return own.keywords_of(base, [name for name in config.learn if name not in BUILT_IN_OPTIONS])


def own_sketch(config: ConfigDict, base: str, *arguments: Any, **given: Any) -> Any:
    """Calls a user's method, with those options of `config.learn` that it takes.

    A list of matrices comes as floats, since arithmetic on integers would wrap around unnoticed.
    """
    arguments = tuple([*map(_as_floats, x)] if isinstance(x, list) else x for x in arguments)
    return own.call(base, *arguments, **given, **options_for(config, own_keywords(config, base)))


def _as_floats(a: Any) -> Any:
    return a if a.dtype.kind in "fc" else a.astype(working_dtype(a.dtype))


def check_training(options: dict[str, Any], losses: Collection[str] = ()) -> None:
    """Refuses a bad learning rate or loss among `options`, and takes both out."""
    if (rate := options.pop("learning_rate", None)) is not None:
        check_positive("learn.learning_rate", rate)
    if (loss := options.pop("loss", None)) is None or loss in losses:
        return
    if ":" not in loss:
        raise ValueError(
            f"learn.loss must be {' or '.join([*losses, 'FILE.py:FUNCTION'])}, not {loss!r}."
        )
    own.load(loss)


def learn_with(
    learner: Callable,
    key: PRNGKeyArray,
    data: tuple[Sequence, ...],
    options: dict[str, Any],
    **given: Any,
) -> Any:
    """`learner(key, *data, **given, **options)`, for options that may have a rate or a user's loss.

    For such a loss, the learner only places the non-zeros. The values are then trained on the
    matrices in `data` themselves, and not on their compressed form.
    """
    options, usual = dict(options), inspect.signature(learner).parameters
    steps = options.get("steps", usual["steps"].default)
    if steps is None:
        steps = usual_steps(given["method"], options.get("effort", 1))
    if (rate := options.pop("learning_rate", None)) is not None:
        options["optimizer"] = decaying_adam(steps, rate)
    if not own.is_own(options.get("loss", "")):
        return learner(key, *data, **given, **options)
    source = options.pop("loss")
    placed = learner(key, *data, **given, **options | {"steps": 0})
    training = {
        "steps": steps,
        "batch_size": options.get("batch_size", usual["batch_size"].default),
        "optimizer": options.get("optimizer"),
    }
    return train_on_own_loss(key, placed, source, data, given.get("rank"), **training)


def train_on_own_loss(
    key: PRNGKeyArray,
    sketch: Any,
    source: str,
    data: tuple[Sequence, ...],
    rank: int | None,
    **options: Any,
) -> Any:
    """`train_values` on a user's loss, which gets an item of each collection in `data`."""
    if any(len({a.shape for a in matrices}) > 1 for matrices in data):
        raise ValueError(f"{source} gets the matrices in batches, so they must have one shape.")
    stacks = tuple(jnp.asarray(np.stack([as_dense(a) for a in matrices])) for matrices in data)
    *_, values_key = jax.random.split(key, 4)  # as in the library's learners
    return train_values(
        values_key, sketch, stacks, _as_loss(source, own.load(source), rank), **options
    )


@functools.cache  # JAX compiles anew for each function object. An edited file has a new `function`.
def _as_loss(source: str, function: Callable, rank: int | None) -> Callable:
    def loss(sketch: Any, example: tuple) -> Any:
        arrays = (x.astype(working_dtype(x.dtype)) for x in example)  # Bytes stay bytes till here.
        value = own.call(source, sketch, *arrays, **({} if rank is None else {"rank": rank}))
        if getattr(value, "shape", None) != ():
            raise ValueError(f"{source} must give one number as a JAX array, but gives {value!r}.")
        return value

    return loss


def check_on_systems(config: ConfigDict, used: Callable[[str], Collection[str]]) -> None:
    """Refuses bad or ignored options of `config.learn`. `used` gives a built-in method's."""
    bases = [own.split_method(method)[0] for method in config.methods]
    refuse_ignored(config, [(*used(base), *own_keywords(config, base)) for base in bases])
    check_training(options_for(config, [name for base in bases for name in used(base)]))


def used_on_systems(method: str, is_underdetermined: bool = False) -> tuple[str, ...]:
    """The options that a method of `learn_regression` or `learn_embedding` reads.

    `is_underdetermined` says whether the sketch has fewer rows than A has columns.
    """
    if method == "auto":
        method = "search" if is_underdetermined else "greedy"
    training = (*TRAINING, "loss")
    return {
        "values": training,
        "heavy_rows": (*training, "heavy_share"),
        "greedy": (*training, *GREEDY),
        "search": (*training, "sweeps", "effort", *(() if is_underdetermined else GREEDY)),
    }.get(method, ())


@dataclasses.dataclass
class Clock:
    """The seconds that a block of code took, split into JAX's compiling and all other work."""

    working: float = 0.0
    compiling: float = 0.0


@contextlib.contextmanager
def clock() -> Iterator[Clock]:
    """Times a block, and sets apart what JAX spent on tracing and compiling."""
    spans: list[tuple[float, float]] = []

    def listen(event: str, start_time: float, end_time: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start_time, end_time))

    result = Clock()
    jax.monitoring.register_event_time_span_listener(listen)
    start = time.perf_counter()
    try:
        yield result
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)
    elapsed = time.perf_counter() - start
    result.compiling = covered(spans)
    result.working = max(elapsed - result.compiling, 0)


def covered(spans: Iterable[tuple[float, float]]) -> float:
    """The length of the union of the time spans, which overlap where JAX's traces are nested."""
    total = reached = 0.0
    for start, end in sorted(spans):
        total += max(end - max(start, reached), 0)
        reached = max(reached, end)
    return total


class Training(Reused):
    """A training set whose compressed form all methods share.

    Each method's training time still includes the whole compression, so that the times do not
    depend on which method ran first.
    """

    def __init__(self, matrices: Iterable, *, with_mean: bool = False) -> None:
        super().__init__(matrices, with_mean=with_mean)
        self._seconds_saved = 0.0  # by reusing compressed forms, in the current call of `learn`
        self._size = 0  # the sketch size that the kept forms are for

    def form(self, key: PRNGKeyArray, settings: Hashable, compress: Callable[[], Any]) -> Any:
        """The compressed form, as in `Reused`. A reused form adds its time to the seconds saved."""

        def timed_compress() -> tuple[Any, float]:
            with clock() as taken:
                result = jax.block_until_ready(compress())
            self._seconds_saved -= taken.working  # cancels the addition below: nothing was reused
            return result, taken.working

        result, seconds = super().form(key, settings, timed_compress)
        self._seconds_saved += seconds
        return result

    def learn(self, size: int, make: Callable[[], Any]) -> dict[str, Any]:
        """The sketch that `make` returns, its training time without reuse, and its compile time."""
        if size != self._size:
            self.forget()
            self._size = size
        self._seconds_saved = 0.0
        with clock() as taken:
            sketch = jax.block_until_ready(make())
        return {
            "sketch": sketch,
            "training_seconds": taken.working + self._seconds_saved,
            "compile_seconds": taken.compiling,
        }


def learning_columns(cell: Cell) -> dict[str, Any]:
    """A cell's median training time, its total compile time, and the files of its sketches."""
    return {
        "training_s": statistics.median(cell.each("training_seconds")),
        "compiling_s": sum(cell.each("compile_seconds")),
        "sketches": cell.each("sketch"),
    }
