"""Two measures of linear convergence. `errors[k]` is the objective's excess after k steps."""

import itertools

import numpy as np

ROUNDING = 1e-12  # a relative excess below this says more about float64 than about the sketch


def error_factor(errors: np.ndarray) -> float:
    """The geometric mean of `e_(k+1) / e_k` from k = 1, until the relative excess is rounding."""
    above_rounding = list(itertools.takewhile(lambda error: error > ROUNDING, errors))
    last = max(len(above_rounding) - 1, 2)
    return float((errors[last] / errors[1]) ** (1 / (last - 1)))


def papers_rate(errors: np.ndarray) -> float:
    """`(e_k / e_1) ** (1 / k)` at the last step k, as in section 8 of Li et al."""
    last = len(errors) - 1
    return float((errors[last] / errors[1]) ** (1 / last))
