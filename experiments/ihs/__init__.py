"""How fast each sketch makes the iterative solvers converge."""

from experiments.ihs.problem import PROBLEMS
from experiments.ihs.program import run

__all__ = ["PROBLEMS", "run"]
