import functools
import pickle
import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from joblib.externals.loky import get_reusable_executor
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.datasets import load_breast_cancer, load_digits, make_blobs
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.utils import estimator_checks

import lsketch
from lsketch.estimators import SketchedKMeans, SketchedPCA, StreamingPCA, kmeans, streaming_pca
from lsketch.runtime import threads
from tests.reference import normal, with_spectrum
from tests.routes import record_calls

ESTIMATORS = [SketchedPCA, StreamingPCA, SketchedKMeans]
N, D, RANK = 1200, 300, 8
SPECTRA = {
    "power law": 1 / np.arange(1, D + 1) ** 0.5,
    "flat": 1 - np.arange(D) / (4 * D),
    "steep": 0.1 ** np.minimum(0.7 * np.arange(D), 30),
    "low rank": np.arange(D) < 4,
}


@pytest.fixture
def by_frequent_directions(monkeypatch):
    """Makes `StreamingPCA` shrink its summary. With this few columns it would be exact."""
    monkeypatch.setattr(streaming_pca, "_FEW_COLUMNS", 0)
    calls = record_calls(monkeypatch, streaming_pca, "exact_step")
    yield
    assert calls


@functools.cache
def data(name, mean=0, dtype=np.float32):
    return (with_spectrum(0, N, D, 300 * SPECTRA[name]).astype(float) + mean).astype(dtype)


def check_pca(ours, x, rtol=0.01):
    dense = np.asarray(x.toarray() if scipy.sparse.issparse(x) else x, float)
    exact = PCA(ours.n_components_, svd_solver="full").fit(dense)
    noise = 1e-13 * exact.explained_variance_[0]
    for name in ("explained_variance_", "noise_variance_"):
        floor = noise if name == "explained_variance_" else 1e5 * noise
        np.testing.assert_allclose(getattr(ours, name), getattr(exact, name), rtol, floor)
    ratios = exact.explained_variance_ratio_
    np.testing.assert_allclose(ours.explained_variance_ratio_, ratios, rtol, 1e-13)
    np.testing.assert_allclose(ours.mean_, exact.mean_, rtol=1e-6, atol=1e-5)
    components = ours.components_.astype(float)
    np.testing.assert_allclose(components @ components.T, np.eye(len(components)), atol=1e-4)
    along = (dense @ components.T).var(axis=0, ddof=1)
    np.testing.assert_allclose(along, exact.explained_variance_, rtol, 1e3 * noise)
    assert (components.max(axis=1) == np.abs(components).max(axis=1)).all()
    assert type(ours.components_) is type(ours.transform(x)) is np.ndarray


@pytest.mark.parametrize("cls", ESTIMATORS)
@pytest.mark.filterwarnings("default")  # the checks provoke warnings, and judge them themselves
def test_check_estimator_with_nothing_waived_and_nothing_compiled(cls, count_compilations, recwarn):
    results = []
    check = functools.partial(estimator_checks.check_estimator, cls(), on_fail=None, on_skip=None)
    assert count_compilations(lambda: results.extend(check())) == 0
    others = {x["check_name"]: x["exception"] for x in results if x["status"] != "passed"}
    others.pop("check_array_api_input", None)  # it skips itself unless SCIPY_ARRAY_API is set
    assert len(results) > 40
    assert others == {}


@pytest.mark.parametrize("cls", ESTIMATORS)
def test_data_frames_names_and_set_output(cls):
    for check in ("dataframe_column_names_consistency", "transformer_get_feature_names_out_pandas"):
        getattr(estimator_checks, f"check_{check}")(cls.__name__, cls(2))
    frame = pd.DataFrame(normal(0, 20, 3), columns=list("abc"), index=range(5, 25))
    result = cls(2).set_output(transform="pandas").fit_transform(frame)
    assert list(result.columns) == [f"{cls.__name__.lower()}{index}" for index in range(2)]
    assert result.index.equals(frame.index)


@pytest.mark.slow
def test_a_grid_search_over_pipelines_in_two_processes():
    x, y = load_digits(return_X_y=True)
    steps = [cls(count, random_state=0) for cls in ESTIMATORS for count in (2, 30)]
    pipeline = Pipeline([("reduce", "passthrough"), ("classify", RidgeClassifier())])
    try:
        search = GridSearchCV(pipeline, {"reduce": steps}, n_jobs=2, cv=2, error_score="raise")
        scores = search.fit(x, y).cv_results_["mean_test_score"]
    finally:
        get_reusable_executor().shutdown()
    assert scores[::2].max() < 0.6 < 0.85 < scores[1::2].min()


@pytest.mark.usefixtures("only_lanczos")
class TestSketchedPCAByLanczos:
    @pytest.mark.parametrize("name", SPECTRA)
    @pytest.mark.parametrize("seed", range(3))
    def test_every_variance_is_within_the_tolerance(self, name, seed):
        check_pca(SketchedPCA(RANK, random_state=seed).fit(data(name)), data(name))

    @pytest.mark.parametrize("wrap", [np.asarray, np.asfortranarray, scipy.sparse.csr_matrix])
    @pytest.mark.parametrize("mean", [1, 1e4])
    def test_a_mean_in_any_layout(self, wrap, mean):
        x = wrap(data("power law", mean))
        before = x.copy()
        fitted = SketchedPCA(RANK, random_state=0).fit(x)
        check_pca(fitted, x)
        assert fitted.n_iter_ > 1
        assert fitted.components_.dtype == np.float32
        assert (x != before).sum() == 0

    def test_float64_needs_no_setting_and_leaves_none(self):
        x = data("power law", 1e9, np.float64)
        check_pca(SketchedPCA(RANK, tol=1e-9, random_state=0).fit(x), x, rtol=1e-6)
        assert not jax.enable_x64.value

    @pytest.mark.parametrize("scale", [1e-17, 1e16])
    def test_scales_whose_squares_leave_float32(self, scale):
        x = data("power law")
        scaled, plain = (SketchedPCA(RANK, random_state=0).fit(y) for y in (scale * x, x))
        np.testing.assert_allclose(scaled.singular_values_ / scale, plain.singular_values_, 0.01)

    @pytest.mark.parametrize("share", [0.2, 0.5, 0.99])
    def test_a_share_of_the_variance(self, share):
        x = data("power law")
        fitted = SketchedPCA(share, random_state=0).fit(x)
        assert 0 <= fitted.n_components_ - PCA(share).fit(x).n_components_ <= 1
        assert fitted.explained_variance_ratio_.sum() >= share

    def test_a_learned_sketch_of_either_axis_and_one_that_sees_nothing(self, key):
        x = data("power law")
        options = {"rank": RANK, "size": 100, "method": "cluster"}
        rows, columns = (lsketch.learn_low_rank(key, [y], **options) for y in (x, x.T))
        for sketch in (rows, columns, rows.replace(values=0 * rows.values)):
            check_pca(clone(SketchedPCA(RANK, sketch=sketch, random_state=0)).fit(x), x)
        with pytest.raises(ValueError, match="samples or its features"):
            SketchedPCA(RANK, sketch=rows).fit(x[1:])

    def test_too_few_iterations_are_reported(self):
        with pytest.warns(ConvergenceWarning, match="max_iter"):
            SketchedPCA(RANK, max_iter=1, random_state=0).fit(data("flat"))

    def test_nothing_is_compiled_and_the_cores_change_nothing(
        self, count_compilations, monkeypatch
    ):
        monkeypatch.setattr(threads, "_BYTES_PER_PIECE", 2**14)
        fits = []

        def fit_twice():
            for cores in (1, 5):
                with threads.using_cores(cores):
                    fits.append(SketchedPCA(RANK, random_state=0).fit(data("flat")[1:]))

        assert count_compilations(fit_twice) == 0
        assert fits[0].n_iter_ > 1
        np.testing.assert_array_equal(fits[0].components_, fits[1].components_)

    def test_a_seed_fixes_the_result(self):
        first, same, other = (
            SketchedPCA(RANK, random_state=seed).fit(data("flat")).components_ for seed in (3, 3, 4)
        )
        np.testing.assert_array_equal(first, same)
        assert (first != other).any()


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_matrix])
def test_kmeans_through_a_sketch_is_as_good_as_scikit_learns(wrap, monkeypatch):
    monkeypatch.setattr(kmeans, "SMALL", 0)
    sketched_runs = record_calls(monkeypatch, kmeans, "kmeans")
    x = wrap(make_blobs(N, D, centers=6, cluster_std=8, random_state=0)[0])
    fitted = SketchedKMeans(6, random_state=0).fit(x)
    assert sketched_runs
    assert fitted.inertia_ <= 1.001 * KMeans(6, n_init=4, random_state=0).fit(x).inertia_
    np.testing.assert_array_equal(fitted.labels_, fitted.predict(x))
    assert fitted.score(x) == pytest.approx(-fitted.inertia_)


@pytest.mark.parametrize(
    ("wrap", "batches", "mean", "dtype"),
    [
        (np.asarray, 1, 1e4, np.float32),
        (np.asarray, 97, 1e4, np.float32),
        (scipy.sparse.csr_matrix, 3, 1e4, np.float32),
        (np.asarray, 7, 1e9, np.float64),
    ],
)
@pytest.mark.usefixtures("by_frequent_directions")
def test_streaming_in_any_batches_with_a_pickle_between(wrap, batches, mean, dtype):
    x = (mean + normal(0, 6000, 100, dtype=float) * 9 * 0.8 ** np.arange(100)).astype(dtype)
    fitted = StreamingPCA(RANK)
    for batch in np.array_split(x, batches):
        fitted = pickle.loads(pickle.dumps(fitted.partial_fit(wrap(batch))))
    check_pca(fitted, wrap(x))
    assert fitted.n_samples_seen_ == len(x)
    np.testing.assert_allclose(fitted.var_, x.astype(float).var(axis=0), rtol=1e-3, atol=1e-9)


@pytest.mark.usefixtures("by_frequent_directions")
def test_the_streams_bound_covers_a_flat_spectrum_and_a_refused_batch_changes_nothing():
    x = normal(0, 6000, 100)
    fitted = StreamingPCA(RANK).fit(x)
    missing = PCA(RANK).fit(x).explained_variance_ - fitted.explained_variance_
    assert 0.01 < missing.max() <= fitted.variance_error_
    with pytest.raises(ValueError, match="NaN"):
        fitted.partial_fit(np.nan * x)
    assert fitted.n_samples_seen_ == len(x)


@pytest.mark.parametrize("cls", [SketchedPCA, StreamingPCA])
def test_whitening_and_the_way_back(cls):
    x = normal(0, 50, 6)
    fitted = cls(6, whiten=True).fit(x)
    np.testing.assert_allclose(np.cov(fitted.transform(x).T), np.eye(6), atol=1e-5)
    np.testing.assert_allclose(fitted.inverse_transform(fitted.transform(x)), x, atol=1e-5)


@pytest.mark.parametrize("cls", ESTIMATORS)
def test_scikit_learns_errors(cls):
    x = normal(0, 10, 4)
    with pytest.raises(ValueError, match=f"parameter of {cls.__name__} must be"):
        cls(-1).fit(x)
    with pytest.raises(ValueError, match="n_samples"):
        cls(11).fit(x)
    with pytest.raises(ValueError, match="Input X contains NaN"):
        cls(2).fit(scipy.sparse.csr_matrix(np.nan * x))
    with pytest.raises(NotFittedError):
        cls(2).transform(x)


def test_one_hot_columns_beside_unix_times():
    rng = np.random.default_rng(0)
    x = np.eye(41)[rng.integers(40, size=110_000)]
    x[:, 20] = 1.7e9 + rng.uniform(0, 3e8, len(x))
    exact = PCA(3, svd_solver="full").fit(x)
    for given in (x, scipy.sparse.csr_matrix(x)):
        fitted = SketchedPCA(3, tol=1e-4, random_state=0).fit(given)
        np.testing.assert_allclose(fitted.explained_variance_, exact.explained_variance_, 1e-4)
        assert fitted.noise_variance_ == pytest.approx(exact.noise_variance_, rel=1e-4)


@pytest.mark.parametrize("cls", [SketchedPCA, StreamingPCA])
def test_the_noise_variance_beside_a_dominant_column(cls):
    x = load_breast_cancer().data.astype(np.float32)
    exact = PCA(12, svd_solver="full").fit(x.astype(float))
    assert cls(12).fit(x).noise_variance_ == pytest.approx(exact.noise_variance_, rel=1e-4)


@pytest.mark.usefixtures("only_lanczos")
def test_a_dominant_column_by_lanczos():
    x = data("power law") * np.where(np.arange(D) == 5, 1e6, 1).astype(np.float32)
    exact = PCA(RANK, svd_solver="full").fit(x.astype(float))
    fitted = SketchedPCA(RANK, random_state=0).fit(x)
    assert fitted.noise_variance_ == pytest.approx(exact.noise_variance_, rel=0.01)


@pytest.mark.parametrize("components", [2, 0.1])
def test_wide_sparse_data_stays_sparse(components):
    x = scipy.sparse.random_array((100, 60_000), density=0.001, rng=0, format="csr")
    tracemalloc.start()
    fitted = SketchedPCA(components, random_state=0).fit(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * 8 * 100 * 60_000
    exact = PCA(fitted.n_components_, svd_solver="arpack").fit(x)
    np.testing.assert_allclose(fitted.explained_variance_, exact.explained_variance_)


@pytest.mark.usefixtures("svd_route")
def test_equal_rows_have_no_variance():
    for x in (np.full((300, 200), 0.1), np.tile(data("flat", 5)[:1], (N, 1))):
        for cls in (SketchedPCA, StreamingPCA):
            assert not cls(2).fit(x).explained_variance_ratio_.any()


@pytest.mark.parametrize("cls", ESTIMATORS)
def test_a_refused_refit_leaves_no_old_result_under_new_names(cls):
    frame = pd.DataFrame(normal(0, 20, 3), columns=list("abc"))
    fitted = cls(2).fit(frame)
    with pytest.raises(ValueError, match="NaN"):
        fitted.fit(np.nan * frame[list("cba")])
    with pytest.raises(AttributeError):  # NotFittedError is one
        fitted.transform(frame[list("cba")])


def test_fitted_attributes_can_be_assigned():
    x = make_blobs(60, 4, centers=3, random_state=0)[0]
    clusters, pca = SketchedKMeans(3, random_state=0).fit(x), StreamingPCA(2).fit(x)
    clusters.cluster_centers_ = clusters.cluster_centers_[::-1]
    np.testing.assert_array_equal(clusters.predict(x), 2 - clusters.labels_)
    before = pca.transform(x)
    pca.components_ *= -1
    np.testing.assert_allclose(pca.transform(x), -before)
