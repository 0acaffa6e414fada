"""The commands, run in this process."""

import json

import jax
import numpy as np
import pytest
import scipy.sparse
from matplotlib.colors import to_rgb

import lsketch
from lsketch.cli import main
from lsketch.io.writing.stacked_arrays import StackedArrays
from tests.cli.pictures import colours_at, record_figures
from tests.reference import algorithm_1, dense, truncate


def similar(seed, count):
    """Matrices whose top directions share their rows, above a floor of noise."""
    rng = np.random.default_rng(seed)
    basis = rng.normal(size=(60, 3)) * np.exp(rng.normal(size=(60, 1)))
    signal = basis @ (rng.normal(size=(count, 3, 30)) * [[4], [2], [1]])
    return (signal + rng.normal(size=signal.shape)).astype(np.float32)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cli")
    np.save(folder / "train.npy", similar(0, 50)[:40])
    np.save(folder / "new.npy", similar(0, 50)[40:])
    np.save(folder / "other.npy", similar(1, 10))
    assert main(["learn", f"{folder}/train.npy", "--rank=3", f"--out={folder}/sketch.npz"]) == 0
    return folder


@pytest.fixture
def command(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)

    def run(line, code=0):
        capsys.readouterr()
        assert main(line.split()) == code
        out, error = capsys.readouterr()
        return error if code else json.loads(out) if "--json" in line else out

    return run


def relative_excess(sketch, matrices):
    gaps = [
        np.linalg.norm(a - algorithm_1(dense(sketch), a, 3)) - np.linalg.norm(a - truncate(a, 3))
        for a in matrices.astype(float)
    ]
    return np.mean(gaps / np.linalg.norm(matrices, axis=(1, 2)))


@pytest.mark.slow
def test_learn_reports_on_matrices_that_it_held_out(command):
    facts = command("learn train.npy --rank 3 --out again.npz --json")
    assert (facts["trained_on"], facts["held_out"]) == (32, list(range(4, 40, 5)))
    expected = relative_excess(lsketch.load("again.npz"), np.load("train.npy")[4::5])
    assert facts["excess_error"] == pytest.approx(expected, rel=0.01)
    assert facts["excess_error"] < facts["random_excess_error"] / 3
    saved = facts["rival_seconds"] - facts["seconds"]
    assert facts["pays_after"] == (
        np.ceil(facts["learning_seconds"] / saved) if facts["speed_up"] > 1.1 else None
    )


def test_svd_writes_each_matrixs_factors(command, caplog):
    assert "u 10 x 60 x 3" in command("svd sketch.npz new.npy --out factors.npz")
    with np.load("factors.npz") as factors:
        assert factors.files == ["u", "s", "vt", "layout"]
        rebuilt = factors["u"] * factors["s"][:, None] @ factors["vt"]
    sketch = dense(lsketch.load("sketch.npz"))
    np.testing.assert_allclose(
        rebuilt, [algorithm_1(sketch, a, 3) for a in np.load("new.npy")], atol=2e-3
    )
    assert "drift" not in caplog.text


def test_drift_is_noticed_with_and_without_the_guard(command, caplog):
    assert command("svd sketch.npz other.npy --out plain.npz --json")["drift"]
    assert "drifted from the training data" in caplog.text
    assert command("svd sketch.npz other.npy --guard --out guarded.npz --json")["drift"]
    with np.load("plain.npz") as plain, np.load("guarded.npz") as guarded:
        assert ((guarded["s"] ** 2).sum(axis=1) > (plain["s"] ** 2).sum(axis=1)).all()


def test_evaluate(command, monkeypatch):
    figures = record_figures(monkeypatch)
    facts = command("evaluate sketch.npz new.npy --guard --plot errors.png --json")
    expected = relative_excess(lsketch.load("sketch.npz"), np.load("new.npy"))
    assert facts["excess_error"] == pytest.approx(expected, rel=0.01)
    assert facts["guarded_excess_error"] < facts["excess_error"] < facts["random_excess_error"]
    assert facts["drift"] is False

    (axes,) = figures[0].axes
    lines = {line.get_label(): line for line in axes.lines}
    assert list(lines) == ["learned sketch", "guarded sketch", "random sketch"]
    sketch = lsketch.load("sketch.npz")
    each = [100 * relative_excess(sketch, a[None]) for a in np.load("new.npy")]
    points = list(enumerate(each))
    np.testing.assert_allclose(lines["learned sketch"].get_xydata(), points, rtol=0.02)
    for name in ("guarded", "random"):
        mean = lines[f"{name} sketch"].get_ydata().mean()
        assert mean == pytest.approx(100 * facts[f"{name}_excess_error"])
    last = lines["random sketch"]  # drawn over the others
    shown = colours_at("errors.png", axes, *last.get_data())
    assert abs(np.median(shown, axis=0) - 255 * np.array(to_rgb(last.get_color()))).max() < 2


def test_a_sketch_from_python_and_sparse_input(command):
    lsketch.save("bare.npz", lsketch.count_sketch(jax.random.key(0), 6, 60))
    a = np.load("new.npy")[0]
    scipy.sparse.save_npz("sparse.npz", scipy.sparse.csr_array(a))
    assert "pass --rank" in command("svd bare.npz sparse.npz --out f.npz", code=1)
    assert command("svd bare.npz sparse.npz --rank 3 --out f.npz --json")["drift"] is None
    facts = command("evaluate sketch.npz sparse.npz --json")
    expected = relative_excess(lsketch.load("sketch.npz"), a[None])
    assert facts["excess_error"] == pytest.approx(expected, rel=0.01)


def test_the_demo(command):
    text = command("demo --data pines")
    rows = [
        x.split() for x in text.splitlines() if x.startswith(("low_rank_each", "random sketch  "))
    ]
    ours, random = (float(row[-2].rstrip("%")) for row in rows)
    assert ours < random / 5


@pytest.mark.quick
def test_the_demo_reports_no_sketch_where_it_uses_none(command):
    facts = command("demo --data pines --json")
    assert (facts["size"], facts["trained_on"]) == (0, 0)


def test_a_signal_on_a_large_mean_needs_float64(command, caplog):
    np.save("offset.npy", a := 1e9 + np.load("new.npy").astype(float))
    command("svd sketch.npz offset.npy --out f.npz")
    assert "pass --float64" in caplog.text
    caplog.clear()
    command("svd sketch.npz offset.npy --float64 --out f.npz")
    assert "pass --float64" not in caplog.text
    with np.load("f.npz") as factors:
        assert np.abs(factors["u"] * factors["s"][:, None] @ factors["vt"] - a).mean() < 5


def test_stream(command):
    facts = command("stream train.npy --size 8 --out b.npy --json")
    a, b = np.load("train.npy").reshape(-1, 30).astype(float), np.load("b.npy")
    assert (facts["shape"], b.shape) == ([2400, 30], (8, 30))
    assert np.linalg.norm(a.T @ a - b.T @ b, 2) <= facts["error_bound"]


def test_columns_prints_names_as_text(command, folder):
    rng = np.random.default_rng(0)
    a = np.hstack([rng.normal(size=(40, 1)) * [1, 2, 3], rng.normal(size=(40, 1))])
    rows = [f"day {i};" + ";".join(map(str, row)).replace(".", ",") for i, row in enumerate(a)]
    (folder / "t.csv").write_text("\n".join(["when;a;b;c;\x1b[2Jd", *rows]))
    first, second = command("columns t.csv --count 2").splitlines()
    assert first in ("0\ta", "1\tb", "2\tc")
    assert second == "3\t\\x1b[2Jd"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("learn absent.npy --rank 3 --out x.npz", "absent.npy: No such file"),
        ("learn train.npy --rank 31 --out x.npz", "at most 30"),
        ("learn train.npy --rank 3 --size 61 --out x.npz", "lower --size"),
        ("learn train.npy --limit 1 --rank 3 --out x.npz", "needs several"),
        ("learn train.npy --axis 5 --rank 3 --out x.npz", "--axis=5"),
        ("stream train.npy --size 3 --out ./train.npy", "also an input"),
        ("learn train.npy --rank 3 --out no/x.npz", "create the folder"),
        ("svd sketch.npz new.npy --out sketch.npz", "also an input"),
        ("svd new.npy sketch.npz --out x.npz", "not an lsketch file"),
        ("svd sketch.npz sketch.npz --out x.npz", "a saved sketch, not data"),
        ("svd sketch.npz new.npy --transpose --out x.npz", "new.npy, matrix 0: it is 30 x 60"),
        ("svd sketch.npz new.npy --max-bytes 5000 --out x.npz", "raise --max-bytes"),
        ("evaluate sketch.npz new.npy --plot x.txt", "name a .png"),
        ("stream train.npy --size 4 --out train.npy", "also an input"),
        ("stream train.npy --size 99999 --out x.npy", "more memory"),
        ("columns train.npy --count 31", "30"),
    ],
)
def test_a_mistake_ends_in_one_line_and_changes_no_file(command, folder, line, cause):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    (error,) = command(line, code=1).splitlines()
    assert error.startswith("lsketch: error: ")
    assert cause in error
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_an_interrupted_write_leaves_the_old_file(command, folder, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    (folder / "old.npz").write_bytes(b"old")
    before = set(folder.iterdir())
    monkeypatch.setattr(StackedArrays, "finish", interrupt)
    assert "interrupted" in command("svd sketch.npz new.npy --out old.npz", code=130)
    assert (set(folder.iterdir()), (folder / "old.npz").read_bytes()) == (before, b"old")


def test_stream_centres_and_writes_the_means(command):
    a = 1e9 + np.random.default_rng(0).normal(size=(300, 4))
    np.save("far.npy", a)
    command("stream far.npy --size 4 --center --out b.npy --out-mean mean.npy")
    b = np.load("b.npy")
    np.testing.assert_allclose(b.T @ b, 299 * np.cov(a.T), atol=1e-2)
    np.testing.assert_allclose(np.load("mean.npy"), a.mean(axis=0), rtol=1e-7)
    assert "needs --center" in command("stream far.npy --size 4 --out b.npy --out-mean m.npy", 1)
    assert "same file" in command(
        "stream far.npy --size 4 --center --out b.npy --out-mean b.npy", 1
    )


@pytest.mark.parametrize("spread", [1, 1e6])  # the library warns as well, or only the command
def test_stream_warns_of_rounding_once(command, caplog, spread):
    rows = 1e9 + np.random.default_rng(0).normal(size=(50, 6)) * [spread, 1, 1, 1, 1, 1]
    np.save("offset.npy", rows)
    command("stream offset.npy --size 4 --out b.npy")
    assert caplog.text.count("rounded to float32") == 1


@pytest.mark.parametrize(
    "line",
    [
        "learn {} --rank 2 --out never.npz",
        "svd sketch.npz {} --out never.npz",
        "evaluate sketch.npz {}",
        "stream {} --size 4 --out never.npy",
        "columns {} --count 2",
    ],
)
@pytest.mark.parametrize("files", ["waves.npy", "new.npy waves.npy"])
def test_complex_data_is_refused_by_name(command, folder, line, files):
    np.save(folder / "waves.npy", 1j * similar(0, 10))
    *_, error = command(line.format(files), code=1).splitlines()
    assert error.startswith("lsketch: error: waves.npy")
    assert "'lsketch factor' and lsketch.svd take complex data" in error
    assert not list(folder.glob("never.*"))
