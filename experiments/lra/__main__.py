"""The command line of `python -m experiments.lra`."""

from experiments.common.report import run_experiment
from experiments.lra.program import run

if __name__ == "__main__":
    run_experiment(run)
