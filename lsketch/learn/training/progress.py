"""Telling the user how learning is going: a bar on a terminal, and a callback."""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

from lsketch.runtime.progress_bar import progress_bar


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


@contextlib.contextmanager
def reporting(
    stage: str, steps: int, callback: Callback | None, show: bool
) -> Iterator[Callable[[int, float], None]]:
    """Yields a function to call with each step's number and loss."""
    with progress_bar(stage, steps, show) as bar:

        def report(step: int, loss: float) -> None:
            bar.set_postfix_str(f"loss {loss:.3g}", refresh=False)
            bar.update(step - bar.n)
            if callback is not None:
                callback(Progress(stage, step, steps, loss))

        yield report
