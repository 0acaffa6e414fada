"""Iterative solvers: how fast each sketch makes them converge on held-out systems, in float64.

python -m experiments.ihs --config=configs/ihs_lasso.py [--config.radius_share=0.8]
"""

from experiments.common.command import run_experiment
from experiments.ihs.program import run

if __name__ == "__main__":
    run_experiment("ihs", run)
