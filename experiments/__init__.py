"""Programs that measure lsketch. They run from a checkout, and are not part of the wheel."""

import sys
from typing import Any


def _without_traceback_for_ctrl_c(kind: type[BaseException], *details: Any) -> None:
    if issubclass(kind, KeyboardInterrupt):
        print("Interrupted.", file=sys.stderr)
    else:
        sys.__excepthook__(kind, *details)


# This holds only while `python -m` starts a program, whose imports then take a few seconds.
if sys.argv[:1] == ["-m"]:
    sys.excepthook = _without_traceback_for_ctrl_c
