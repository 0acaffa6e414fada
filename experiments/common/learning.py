"""What all programs that learn share: the options in `config.learn`, and the cost of learning."""

import contextlib
import dataclasses
import statistics
import time
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator
from typing import Any

import jax
from jaxtyping import PRNGKeyArray
from ml_collections import ConfigDict

from experiments.common.sweep import Cell
from lsketch.learn.compression import Reused

# The options of `config.learn` that training the values reads, and those of greedy placement.
TRAINING = ("steps", "batch_size")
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
            raise ValueError(
                f"None of these methods uses learn.{name}, so leave it out. "
                f"They take: {', '.join(sorted(in_use)) or 'no option'}."
            )


def used_on_systems(method: str, is_underdetermined: bool = False) -> tuple[str, ...]:
    """The options that a method of `learn_regression` or `learn_embedding` reads.

    `is_underdetermined` says whether the sketch has fewer rows than A has columns.
    """
    if method == "auto":
        method = "search" if is_underdetermined else "greedy"
    return {
        "values": TRAINING,
        "heavy_rows": (*TRAINING, "heavy_share"),
        "greedy": (*TRAINING, *GREEDY),
        "search": (*TRAINING, "sweeps", "effort", *(() if is_underdetermined else GREEDY)),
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
