"""`StreamingPCA` and `SketchedKMeans`, on each of their routes."""

import pickle

import numpy as np
import pytest
import scipy.sparse
import sklearn
from scipy.spatial.distance import cdist
from sklearn.datasets import make_blobs
from sklearn.decomposition import PCA
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

from lsketch import stream
from lsketch.estimators import SketchedKMeans, StreamingPCA, kmeans, streaming_pca
from lsketch.stream import directions
from tests.reference import normal
from tests.routes import record_calls


def failed_checks(estimator):
    results = estimator_checks.check_estimator(estimator, on_fail=None, on_skip=None)
    assert len(results) > 40
    return {x["check_name"]: x["exception"] for x in results if x["status"] == "failed"}


@pytest.mark.filterwarnings("default")  # the checks provoke warnings, and judge them themselves
@pytest.mark.parametrize("step", ["exact_step", "_triangle"])
def test_check_estimator_on_the_summaries(step, monkeypatch, recwarn):
    monkeypatch.setattr(streaming_pca, "_MOST_WAITING_ROWS", 0)
    if step == "exact_step":  # the checks' data has only a few columns, so the buffer must be tiny
        monkeypatch.setattr(streaming_pca, "_is_narrow", lambda *_: False)
        monkeypatch.setattr(directions, "_LEAST_EXTRA_ROWS", 1)
    calls = record_calls(monkeypatch, streaming_pca, step)
    assert failed_checks(StreamingPCA(1, sketch_size=2)) == {}
    assert len(calls) > 40


@pytest.mark.slow
@pytest.mark.filterwarnings("default")
def test_check_estimator_through_the_sketch(monkeypatch, recwarn):
    monkeypatch.setattr(kmeans, "_suits_a_sketch", lambda *_: True)
    calls = record_calls(monkeypatch, kmeans, "kmeans")
    assert failed_checks(SketchedKMeans(2, sketch_size=4, n_init=1)) == {}
    assert len(calls) > 40


@pytest.mark.parametrize("cls", [StreamingPCA, SketchedKMeans])
def test_a_pipeline_with_metadata_routing(cls):
    x, y, weights = normal(0, 30, 4), normal(1, 30), np.arange(30.0)
    features = cls(2, random_state=0).fit_transform(x)
    expected = Ridge().fit(features, y, weights).predict(features)
    with sklearn.config_context(enable_metadata_routing=True):
        ridge = Ridge().set_fit_request(sample_weight=True)
        pipeline = make_pipeline(cls(2, random_state=0), ridge).fit(x, y, sample_weight=weights)
        np.testing.assert_allclose(pipeline.predict(x), expected, atol=1e-5)


def test_a_pipeline_that_ends_in_kmeans_scores_with_metadata_routing():
    x = normal(0, 30, 4)
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(StreamingPCA(2), SketchedKMeans(2)).fit(x)
        assert pipeline.score(x) == pytest.approx(-pipeline[-1].inertia_, rel=1e-5)


@pytest.mark.parametrize("width", [200, 600])
@pytest.mark.parametrize(("dtype", "factor"), [("f4", 1e3), ("f4", 1e6), ("f8", 1e9)])
def test_the_streams_noise_variance_beside_dominant_columns(width, dtype, factor):
    x = normal(0, 2500, width).astype(dtype)
    x[:, [3, 70]] *= factor
    exact = PCA(2, svd_solver="full").fit(x.astype(float))
    fitted = StreamingPCA(2).fit(x)
    assert (fitted.variance_error_ > 0) == (width > 512)
    assert fitted.noise_variance_ == pytest.approx(exact.noise_variance_, rel=1e-4)


@pytest.mark.parametrize("smallest", [1e-2, 1e-9])
@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array])
def test_few_columns_are_exact_at_any_length_and_condition(smallest, wrap):
    rotation = np.linalg.qr(normal(1, 6, 6, dtype=float))[0]
    x = normal(0, 60_000, 6, dtype=float) * np.geomspace(1, smallest, 6) @ rotation
    x = np.c_[x + np.linspace(0, 1, len(x))[:, None], np.full(len(x), 5)]
    fitted = StreamingPCA(6)
    for batch in np.split(x, [10, 30_000, 30_001, 59_990]):
        fitted.partial_fit(wrap(batch))
    exact = PCA(6, svd_solver="full").fit(x)
    np.testing.assert_allclose(fitted.explained_variance_, exact.explained_variance_, rtol=1e-5)
    np.testing.assert_allclose(fitted.components_, exact.components_, atol=1e-5)
    assert fitted.variance_error_ == 0


def test_a_stream_that_an_earlier_release_pickled_goes_on():
    x = normal(0, 900, 20) * 0.7 ** np.arange(20, dtype="f4") + 5
    state = stream.init(None, "lazy_fd", size=22, width=20, alpha=0.1, center=True)
    saved = {"rank": 2, "size": 22, "width": 20, "dtype": x.dtype, "waiting": (x[500:600],)}
    fitted = StreamingPCA(2).fit(x[:2])
    vars(fitted._rows).clear()
    fitted._rows.__setstate__(saved | {"state": stream.update(state, x[:500])})
    fitted.partial_fit(x[600:])
    exact = PCA(2).fit(x.astype(float))
    for name in ("explained_variance_", "noise_variance_", "mean_"):
        np.testing.assert_allclose(getattr(fitted, name), getattr(exact, name), rtol=1e-4)


def test_a_pickle_that_names_an_earlier_releases_modules_loads():
    x = normal(0, 900, 600)
    saved = pickle.dumps(StreamingPCA(2).fit(x[:500]), protocol=2)  # it names modules as text
    for now, earlier in [
        (b"estimators.streaming_pca\nHostDirections", b"stream.on_host\nHostDirections"),
        (b"stream.directions\nRule", b"stream.shrink\nRule"),
    ]:
        assert now in saved
        saved = saved.replace(now, earlier)
    fitted = pickle.loads(saved).partial_fit(x[500:])
    np.testing.assert_allclose(fitted.var_, x.astype(float).var(axis=0), rtol=1e-5)


def test_the_stream_compiles_nothing(count_compilations):
    x = normal(0, 700, 601)
    assert count_compilations(lambda: StreamingPCA(3).fit(x)) == 0


def test_single_rows_do_not_pile_up(monkeypatch):
    monkeypatch.setattr(streaming_pca, "_MOST_WAITING_ROWS", 50)
    solves = record_calls(monkeypatch, streaming_pca, "pca_attributes")
    x, row, fitted = normal(0, 300, 2), np.empty((1, 2)), StreamingPCA(1)
    for count, row[0] in enumerate(x, 1):  # callers reuse their buffers
        assert fitted.partial_fit(row).n_samples_seen_ == count
        assert len(fitted._rows._waiting) <= 50
    assert not solves
    np.testing.assert_allclose(fitted.var_, x.astype(float).var(axis=0))


@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_variances_beyond_float64_are_refused(scale):
    with pytest.raises(ValueError, match="rescale X"):
        StreamingPCA(1).fit(scale * normal(0, 9, 2, dtype=float))


@pytest.mark.parametrize("cls", [StreamingPCA, SketchedKMeans])
def test_masked_entries_are_refused(cls):
    x = np.ma.masked_greater(normal(0, 30, 2), 1)
    fitted = cls(2).fit(np.ma.array(x.data))
    for method in ("transform", "inverse_transform", "predict", "score", "partial_fit", "fit"):
        for given in (x, list(x)) if hasattr(fitted, method) else ():
            with pytest.raises(ValueError, match="masked entries"):
                getattr(fitted, method)(given)


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_matrix])
@pytest.mark.parametrize(
    ("dtype", "offset", "is_sketched"), [("f4", 1e4, False), ("f8", 1e9, False), ("f4", 1e4, True)]
)
def test_kmeans_far_from_zero(dtype, offset, wrap, is_sketched, monkeypatch):
    monkeypatch.setattr(kmeans, "_suits_a_sketch", lambda *_: is_sketched)
    points, truth = make_blobs(300, 10, centers=3, center_box=(-3, 3), random_state=0)
    x = (points + offset * (np.arange(10) > 1)).astype(dtype)
    given = wrap(x.copy())
    fitted = SketchedKMeans(3, sketch_size=8, random_state=0).fit(given)
    distances = cdist(x, fitted.cluster_centers_)
    assert sklearn.metrics.adjusted_rand_score(truth, fitted.labels_) > 0.95
    np.testing.assert_array_equal(fitted.labels_, distances.argmin(axis=1))
    np.testing.assert_array_equal(fitted.predict(given), fitted.labels_)
    np.testing.assert_allclose(fitted.transform(given), distances, rtol=1e-4)
    for inertia in (fitted.inertia_, -fitted.score(given)):
        assert inertia == pytest.approx((distances.min(axis=1) ** 2).sum(), rel=1e-4)
    assert (given != wrap(x)).sum() == 0
