import numpy as np
import pytest

from lsketch.metrics import best_error, excess_error
from tests.reference import FORMS

A = np.diag([12.0, 4, 3])
SECOND = np.eye(3)[:, 1:2], np.array([4.0]), np.eye(3)[1:2]


@pytest.mark.parametrize("form", FORMS)
def test_errors_worked_out_by_hand(form):
    assert best_error(FORMS[form](A), rank=1) == pytest.approx(5)
    assert excess_error(FORMS[form](A), SECOND) == pytest.approx(np.hypot(12, 3) - 5)


def test_a_known_best_error_is_used():
    assert excess_error(A, SECOND, best=1) == pytest.approx(np.hypot(12, 3) - 1)


def test_extreme_scales_and_full_rank():
    assert best_error(1e200 * A, rank=1) == pytest.approx(5e200)
    assert best_error(A, rank=3) == 0


def test_bad_input():
    with pytest.raises(ValueError, match="NaN"):
        best_error(A * np.nan, rank=1)
    with pytest.raises(ValueError, match="NaN"):
        excess_error(A, [factor * np.nan for factor in SECOND])
    with pytest.raises(ValueError, match="do not fit"):
        excess_error(A, SECOND[::-1])
