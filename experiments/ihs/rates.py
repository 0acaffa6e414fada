"""Two measures of linear convergence. `errors[k]` is the excess objective after k steps."""

import itertools

import numpy as np

ROUNDING = 1e-12  # relative errors below this say more about float64 than about the sketch


def error_factor(errors: np.ndarray) -> float:
    """The geometric mean of a relative error's change per step, until it reaches rounding."""
    above_rounding = list(itertools.takewhile(lambda error: error > ROUNDING, errors))
    last = max(len(above_rounding) - 1, 2)
    return float((errors[last] / errors[1]) ** (1 / (last - 1)))


def papers_rate(errors: np.ndarray) -> float:
    """`(e_k / e_1) ** (1 / k)` at the last step k, as in section 8 of Li et al."""
    last = len(errors) - 1
    return float((errors[last] / errors[1]) ** (1 / last))
