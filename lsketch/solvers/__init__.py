"""Solvers that take any sketch."""

from lsketch.solvers.certificate import Certificate, certify, cost_distortion
from lsketch.solvers.clustering import Clustering, kmeans
from lsketch.solvers.constraints import l1_ball, nuclear_ball
from lsketch.solvers.distortion import Distortion, estimate_distortion
from lsketch.solvers.guards import Checked, approx_check, mixed_sketch
from lsketch.solvers.hessian_sketch import ihs
from lsketch.solvers.newton import fast_regression, newton
from lsketch.solvers.one_sided import LowRank, low_rank
from lsketch.solvers.preconditioned import least_squares, preconditioned_descent, preconditioner
from lsketch.solvers.regression import regress
from lsketch.solvers.system import Solution
from lsketch.solvers.two_sided import low_rank_two_sided

__all__ = [
    "Certificate",
    "Checked",
    "Clustering",
    "Distortion",
    "LowRank",
    "Solution",
    "approx_check",
    "certify",
    "cost_distortion",
    "estimate_distortion",
    "fast_regression",
    "ihs",
    "kmeans",
    "l1_ball",
    "least_squares",
    "low_rank",
    "low_rank_two_sided",
    "mixed_sketch",
    "newton",
    "nuclear_ball",
    "preconditioned_descent",
    "preconditioner",
    "regress",
]
