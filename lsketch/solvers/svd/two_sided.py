# STUB: lsketch.solvers.svd.two_sided -> lsketch.solvers.two_sided
"""Stub."""

from lsketch.solvers.two_sided import *  # noqa: F403
from lsketch.solvers.two_sided import fit_between_sketches as factor  # noqa
