# STUB: lsketch.solvers.svd.low_rank -> lsketch.solvers.one_sided
"""Stub."""

from lsketch.solvers.one_sided import *  # noqa: F403
from lsketch.solvers.one_sided import LowRankOptions, _compiled
from lsketch.solvers.results import LowRank as _LowRank
from lsketch.operators.on_device import on_device as _on


def solve(sketch, a, rank, power_iterations):  # type: ignore  # noqa
    return _LowRank(*_compiled(sketch, _on(a, for_loops=True), None, a.dtype, LowRankOptions(rank, power_iterations))[0])  # noqa
