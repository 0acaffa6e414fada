"""Low-rank approximation: learn a sketch by each method, and compare them on held-out matrices.

python -m experiments.lra --config=configs/lra_bunny.py [--config.rank=10] [--workdir=DIR]
"""

from experiments.common.command import run_experiment
from experiments.lra.program import run

if __name__ == "__main__":
    run_experiment("lra", run)
