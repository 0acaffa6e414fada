"""A user's own measures, which `config.metrics` names. Each becomes a column of the table."""

import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from experiments.common import own
from experiments.common.tables import with_spread
from lsketch.core.matrices import as_dense, is_scipy_sparse


class Metrics:
    """The measures of a config. A column is named by its label, or else after its function."""

    def __init__(self, config: ConfigDict) -> None:
        self._sources: dict[str, str] = {}
        for label, source in map(own.split_label, config.get("metrics", ())):
            if ":" not in source or source.endswith(".npz"):
                raise ValueError(f"A metric is named as FILE.py:FUNCTION, but one is {source!r}.")
            own.load(source)
            name = source.rpartition(":")[2] if label == source else label
            if self._sources.setdefault(name, source) != source:
                raise ValueError(f"Two metrics are called {name}: label one, as 'NAME={source}'.")

    @property
    def names(self) -> list[str]:
        """The columns."""
        return list(self._sources)

    @property
    def rising(self) -> list[str]:
        """The columns whose functions have the attribute `higher_is_better`."""
        functions = {name: own.load(source) for name, source in self._sources.items()}
        return [name for name, x in functions.items() if getattr(x, "higher_is_better", False)]

    def of(self, cases: Iterable[Sequence]) -> dict[str, Any]:
        """A trial's entry "metrics": each measure's mean over the `cases`, which are arguments."""
        values: dict[str, list[float]] = {source: [] for source in self._sources.values()}
        for case in cases if values else ():
            arguments = [as_dense(x) if is_scipy_sparse(x) else x for x in case]
            for source, numbers_so_far in values.items():
                numbers_so_far.append(_as_number(source, own.call(source, *arguments)))
        return {"metrics": {source: float(np.mean(x)) for source, x in values.items()}}

    def added_to(self, row: dict[str, Any], trials: Sequence[dict]) -> dict[str, Any]:
        """The row with a column for each measure: its mean and its spread over the trials."""
        row = {name: value for name, value in row.items() if name != "metrics"}
        for name, source in self._sources.items():
            if name in row:
                raise ValueError(f"There is a column {name} already: write 'LABEL={source}'.")
            row |= with_spread(name, [trial["metrics"][source] for trial in trials])
        return row


def _as_number(source: str, result: Any) -> float:
    value = result.item() if getattr(result, "shape", None) == () else result
    if not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
        raise ValueError(f"{source} must give one finite number, but gives {own.describe(result)}.")
    return float(value)
