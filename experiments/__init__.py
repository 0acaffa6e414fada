"""Programs that measure lsketch. They run from a checkout, and are not part of the wheel.

Every program but the benchmark has a function `run`, which `common.command` calls with the config.
`run` checks the config, loads the data (`common.data`), and makes a cell for each method at each
point of the sweep (`common.sweep`). A `Run` (`common.run`) then computes and saves each cell's
trials, and writes the tables. docs/guide/experiments.md describes their use.
"""

import sys
from typing import Any


def _without_traceback_for_ctrl_c(kind: type[BaseException], *details: Any) -> None:
    if issubclass(kind, KeyboardInterrupt):
        print("Interrupted.", file=sys.stderr)
    else:
        sys.__excepthook__(kind, *details)


# A program's imports take seconds, and its own handler of Ctrl-C is set only after them.
# `sys.argv[0]` is "-m" only while `python -m` starts a program, so a plain import sets no hook.
if sys.argv[:1] == ["-m"]:
    sys.excepthook = _without_traceback_for_ctrl_c
