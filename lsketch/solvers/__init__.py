"""Solvers that take any sketch."""

from lsketch.solvers.clustering import Clustering, kmeans
from lsketch.solvers.guards import Checked, approx_check, mixed_sketch
from lsketch.solvers.one_sided import LowRank, low_rank
from lsketch.solvers.two_sided import low_rank_two_sided

__all__ = [
    "Checked",
    "Clustering",
    "LowRank",
    "approx_check",
    "kmeans",
    "low_rank",
    "low_rank_two_sided",
    "mixed_sketch",
]
