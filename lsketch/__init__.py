"""Learn a sparse sketch from similar matrices, then solve each new one fast."""

import importlib
from typing import TYPE_CHECKING

_SUBPACKAGES = ("sketches", "metrics", "solvers", "learn", "stream", "columns", "io")

if TYPE_CHECKING:
    from lsketch.columns import select_columns
    from lsketch.io import load, save
    from lsketch.learn import learn_embedding, learn_low_rank, learn_regression, learn_two_sided
    from lsketch.sketches import (
        DenseSketch,
        Sketch,
        SparseSketch,
        TwoSidedSketch,
        count_sketch,
        stack,
    )
    from lsketch.solvers import (
        approx_check,
        certify,
        ihs,
        kmeans,
        l1_ball,
        least_squares,
        low_rank,
        low_rank_two_sided,
        mixed_sketch,
        nuclear_ball,
        regress,
    )
    from lsketch.stream import frequent_directions, sample_rows
else:
    # Names load on first use, so that `lsketch --help` need not wait for JAX.

    def __getattr__(name: str) -> object:
        if name in _SUBPACKAGES:
            return importlib.import_module(f"lsketch.{name}")
        if name not in __all__:
            raise AttributeError(f"module 'lsketch' has no attribute {name!r}")
        home = next(module for module in map(__getattr__, _SUBPACKAGES) if name in module.__all__)
        return globals().setdefault(name, getattr(home, name))

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__, *_SUBPACKAGES})


__all__ = [
    "DenseSketch",
    "Sketch",
    "SparseSketch",
    "TwoSidedSketch",
    "approx_check",
    "certify",
    "count_sketch",
    "frequent_directions",
    "ihs",
    "kmeans",
    "l1_ball",
    "learn_embedding",
    "learn_low_rank",
    "learn_regression",
    "learn_two_sided",
    "least_squares",
    "load",
    "low_rank",
    "low_rank_two_sided",
    "mixed_sketch",
    "nuclear_ball",
    "regress",
    "sample_rows",
    "save",
    "select_columns",
    "stack",
]
