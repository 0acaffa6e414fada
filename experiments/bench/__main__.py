"""Measures lsketch's speed against tuned peers in the same run. Run nothing else beside it.

python -m experiments.bench [--only=apply,solve] [--data=DIR] [--workdir=DIR]
"""

from pathlib import Path

from absl import flags

from configs import lra_bunny
from experiments.bench.program import PARTS, Inputs, run
from experiments.common.report import announce, run_program

if __name__ == "__main__":
    _ONLY = flags.DEFINE_list("only", None, "Which parts to run; by default all that have data.")
    _ISOLET = flags.DEFINE_string("isolet", Inputs().l1.path, "The data of the part l1.")
    _DATA = flags.DEFINE_string("data", "data", "The folder with the data sets.")
    _ROUNDS = flags.DEFINE_integer("rounds", 12, "How many turns each contender takes.")
    _WORKDIR = flags.DEFINE_string("workdir", "results/bench", "Where to write results.json.")

    def _main() -> None:
        inputs = Inputs(data=Path(_DATA.value))
        inputs.l1.path = _ISOLET.value
        parts = _ONLY.value or list(PARTS)
        if not _ONLY.value and not Path(_ISOLET.value).is_file():
            announce(f"Skipping the part l1, as there is no {_ISOLET.value}: pass --isolet=FILE.")
            parts.remove("l1")
        run(lra_bunny.get_config(), inputs, parts, _ROUNDS.value, Path(_WORKDIR.value))

    run_program(_main)
