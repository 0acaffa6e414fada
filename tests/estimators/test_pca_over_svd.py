import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from sklearn.decomposition import PCA
from sklearn.utils import estimator_checks

from lsketch.estimators import SketchedPCA
from tests.reference import normal

pytestmark = pytest.mark.quick


@pytest.mark.filterwarnings("default")  # the checks provoke warnings, and judge them themselves
def test_check_estimator_through_lanczos(only_lanczos, recwarn):
    results = estimator_checks.check_estimator(SketchedPCA(), on_fail=None, on_skip=None)
    others = {x["check_name"]: x["exception"] for x in results if x["status"] != "passed"}
    others.pop("check_array_api_input", None)
    assert len(results) > 40
    assert others == {}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_share_that_is_met_exactly_is_not_yet_exceeded(dtype):
    x = scipy.linalg.hadamard(16, dtype)[:, 1:5]
    assert [SketchedPCA(share).fit(x).n_components_ for share in (0.25, 0.5, 0.75)] == [2, 3, 4]


def test_masked_entries_are_refused():
    x = normal(0, 20, 4)
    for call in (SketchedPCA(2).fit, SketchedPCA(2).fit(x).transform):
        with pytest.raises(ValueError, match="masked"):
            call(np.ma.masked_greater(x, 1))


def test_a_high_share_of_sparse_data_never_makes_it_dense():
    x = scipy.sparse.random_array((40_000, 300), density=0.001, rng=0, format="csr")
    x = scipy.sparse.csr_array(x / np.arange(1, 301) ** 0.6)
    tracemalloc.start()
    fitted = SketchedPCA(0.7, random_state=0).fit(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 40_000 * 300 / 2
    exact = PCA(0.7, svd_solver="covariance_eigh").fit(x.toarray())
    np.testing.assert_allclose(fitted.explained_variance_, exact.explained_variance_, rtol=0.01)
