"""A researcher's own method, loss and measure, and the flags that choose them."""

import json
import re
import shlex
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import lsketch
from experiments import ihs, kmeans, mrr, pcp, subproblems
from experiments.common import own
from experiments.common.data import load_systems
from experiments.common.run import Run
from experiments.lra import plots
from experiments.lra import program as lra
from lsketch import learn
from tests.experiments.runs import ROOT, config_of, finish, read_table
from tests.reference import algorithm_1, dense, normal

MINE = """
import jax.numpy as jnp
import numpy as np
import lsketch

def stripes(key, matrices, b=None, *, size, rank=None, width=1):
    n = matrices[0].shape[0]
    return lsketch.SparseSketch((np.arange(n) // width % size)[None], np.ones((1, n)), size)

def squared(sketch, a, *, rank):
    u, s, vt = lsketch.low_rank(sketch, a, rank=rank)
    return ((a - (u * s[None]) @ vt) ** 2).sum()

def to_three(sketch, a, b=None, rank=None):
    return ((jnp.abs(sketch.values) - 3) ** 2).sum() + 0 * a.sum()

def top_value(a, factors):
    return factors[1][0]

top_value.higher_is_better = True

def residual(a, b, x):
    return np.linalg.norm(a @ x - b)

def groups(a, labels):
    return len(np.unique(labels)) + len(labels) / 1000

def sketched_rows(a, sketch):
    return len(sketch @ a)

def as_array(key, matrices, *, size, rank):
    assert (matrices[0] - 256 < 0).all() and (matrices[0] ** 2).max() > 255
    return -np.eye(size)[:, np.arange(24) % size]

def in_numpy(sketch, a, *, rank):
    return np.linalg.norm(sketch @ a)

def not_a_number(a, factors):
    return a
"""
STACK = normal(0, 10, 24, 3) @ normal(1, 3, 6) + 0.1 * normal(2, 10, 24, 6)
OUT = Path("out")


@pytest.fixture(autouse=True)
def _in_a_folder_with_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("mine.npy", STACK)
    Path("mine.py").write_text(MINE)
    monkeypatch.setattr(Run, "figure", lambda *_: None)
    monkeypatch.setattr(plots, "rebuilt", lambda *_: None)
    monkeypatch.setattr(plots, "positions", lambda *_: None)


def small(name="lra_bunny", **changes):
    usual = {"data__path": "mine.npy", "trials": 1, "timing": False, "methods": ("random",)}
    if name == "lra_bunny":
        usual |= {"rank": 2, "size": 4}
    return config_of(name, **usual | changes)


@pytest.mark.slow
def test_the_manuals_example_goes_from_one_file_to_a_table_and_a_figure(tmp_path):
    section = (ROOT / "docs/guide/experiments.md").read_text().split("## From your idea")[1]
    Path("mine.py").write_text(re.search(r"```python\n(.*?)```", section, re.DOTALL)[1])
    command = re.search(r"python -m experiments.lra (.*?)\n\n", section, re.DOTALL)[1]
    flags = shlex.split(command.replace("\\\n", "").replace("configs/", f"{ROOT}/configs/"))
    done = finish(tmp_path, *flags, "--config.trials=2", "--config.data.stride=5")
    assert done.returncode == 0, done.stderr

    workdir = Path("results/mine")
    latex = (workdir / "table.tex").read_text()
    assert r"worst entry at ($k$, $m$) & (5, 10) & (5, 20) & (10, 20) & (10, 40) \\" in latex
    assert latex.count("\nOurs & ") == 2
    assert latex.count(r"\textbf") == 8
    assert all("mine.py" not in path.read_text() for path in workdir.glob("t*.*"))
    assert "mine.py:stripes" in (workdir / "results.json").read_text()
    figure = (workdir / "error_vs_size.pdf").read_bytes()
    assert figure.startswith(b"%PDF")
    assert b"/CIDFontType2" in figure
    errors = {row["method"]: float(row["error"]) for row in read_table(workdir)}
    assert errors["Ours"] < errors["random"] / 2


def test_a_methods_own_keyword_is_swept_and_a_measure_is_a_column():
    options = {"sweep_over": ("learn.width",), "sweep": (1, 3), "metrics": ("mine.py:top_value",)}
    rows = lra.run(small(methods=("random", "A=B & C=mine.py:stripes"), **options), OUT)
    for row, width in zip(rows[1::2], (1, 3), strict=True):
        sketch = dense(lsketch.load(OUT / row.sketches[0]))
        np.testing.assert_array_equal(sketch.argmax(axis=0), np.arange(24) // width % 4)
        held_out = [100 * a / np.linalg.norm(a, 2) for a in STACK[4::5]]
        tops = [np.linalg.norm(algorithm_1(sketch, a, 2), 2) for a in held_out]
        assert (row.method, row.width) == ("A=B & C", width)
        assert row.top_value == pytest.approx(np.mean(tops), rel=1e-4)
    best = max(row.top_value for row in rows[:2])
    latex = (OUT / "table.tex").read_text()
    assert rf"\textbf{{{best:.4g}}}" in latex
    assert r"A=B \& C & " in latex


def test_a_method_gets_floats_and_its_array_can_be_trained():
    np.save("mine.npy", (20 * abs(STACK)).clip(0, 255).astype(np.uint8))
    (row,) = lra.run(small(methods=("mine.py:as_array+values",), learn__steps=0), OUT)
    sketch = lsketch.load(OUT / row.sketches[0])
    assert sketch.positions.tolist() == [[0, 1, 2, 3] * 6]
    assert sketch.values.tolist() == [[-1] * 24]


def test_a_loss_and_a_rate_give_what_train_values_gives():
    options = {"learn__loss": "mine.py:squared", "learn__learning_rate": 0.03, "learn__steps": 20}
    chosen = ("mine.py:stripes", "mine.py:stripes+values")
    placed, trained = lra.run(small(methods=chosen, **options), OUT)

    def squared(sketch, a):
        u, s, vt = lsketch.low_rank(sketch, a, rank=2)
        return ((a - (u * s[None]) @ vt) ** 2).sum()

    expected = learn.train_values(
        jax.random.split(jax.random.key(0), 4)[3],
        lsketch.load(OUT / placed.sketches[0]),
        jax.numpy.asarray(np.delete(STACK, [4, 9], 0)),
        squared,
        steps=20,
        optimizer=optax.adam(optax.cosine_decay_schedule(0.03, 20)),
    )
    found = lsketch.load(OUT / trained.sketches[0])
    np.testing.assert_allclose(dense(found), dense(expected), atol=1e-4)
    assert trained.error < placed.error


@pytest.mark.slow
@pytest.mark.parametrize(
    ("program", "name", "changes", "measure"),
    [
        (mrr, "mrr_electricity", {"size": 15}, "residual"),
        (ihs, "ihs_unconstrained", {"rows_per_column": (4,)}, "residual"),
        (subproblems, "subproblems_electricity", {"rows_per_column": (4,)}, "residual"),
        (kmeans, "kmeans_bunny", {"clusters": 2, "size": 4}, "groups"),
    ],
)
def test_the_other_programs_take_a_loss_and_a_measure(program, name, changes, measure):
    options = {"learn__loss": "mine.py:to_three", "metrics": (f"mine.py:{measure}",)}
    rows = program.run(small(name, methods=("Ours=values",), trials=2, **options, **changes), OUT)
    row = rows[-1]
    assert row["method"] == "Ours"
    np.testing.assert_allclose(abs(lsketch.load(OUT / row["sketches"][0]).values), 3, rtol=0.02)
    _, held_out = load_systems(small(name).data) if program is not kmeans else ((), ())
    least = sum(np.linalg.lstsq(a, b)[1].item() ** 0.5 for a, b in held_out) / 2
    if program is kmeans:
        assert row[measure] == pytest.approx(2.024)
    elif program is ihs:
        assert row[measure] == pytest.approx(least, rel=1e-4)
    elif program is mrr:
        assert row[measure] == pytest.approx(least + row["error"], rel=1e-4)
    else:
        assert row[measure] >= least
    assert f"{measure} at" in (OUT / "table.tex").read_text()


def test_pcp_takes_a_measure_and_gives_a_spread():
    options = {"rank": 2, "sizes": (5,), "metrics": ("rows=mine.py:sketched_rows",), "trials": 3}
    (row,) = pcp.run(small("pcp_pines", methods=("hashing",), **options), OUT)
    medians = np.median(np.reshape(row["observed"], (3, -1)), axis=1)
    assert (row["rows"], row["error_std"]) == (5, pytest.approx(medians.std(ddof=1)))
    assert row["error_std"] > 0


@pytest.mark.parametrize("field", ["learn__loss", "metrics"])
def test_resuming_notices_an_edit(field, capsys):
    value = "mine.py:to_three" if field == "learn__loss" else ("mine.py:top_value",)
    config = small(methods=("values",), learn__steps=30, **{field: value})
    lra.run(config, OUT)
    before = read_table(OUT)
    lra.run(config, OUT)
    assert "Took 1 of 1 trials" in capsys.readouterr().err
    edited = MINE.replace("[1][0]", "[1][1]").replace("- 3)", "- jnp.arange(24)[None])")
    Path("mine.py").write_text(edited)
    lra.run(config, OUT)
    assert read_table(OUT) != before


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"methods": ("A=random", "A=values")}, "same label"),
        (
            {"methods": ("mine.py:stripes",), "sweep_over": ("learn.wdth",), "sweep": (1,)},
            "uses learn.wdth",
        ),
        ({"learn__loss": "mine.py:squared"}, r"uses learn.loss.*\+values"),
        ({"methods": ("values",), "learn__loss": "l1"}, "FILE.py:FUNCTION"),
        ({"methods": ("values",), "learn__loss": "mine.py:residual"}, "must take 2 arguments"),
        ({"methods": ("values",), "learn__learning_rate": -1.0}, "learning_rate"),
        ({"metrics": ("top_value",)}, "FILE.py:FUNCTION"),
        ({"metrics": ("mine.py:not_a_number",)}, r"one finite number.*shape \(24, 6\)"),
        ({"methods": ("values",), "learn__loss": "mine.py:in_numpy"}, "line .* use jax.numpy"),
        ({"metrics": ("error=mine.py:top_value",)}, "column error already"),
    ],
)
def test_a_mistake_names_its_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        lra.run(small(**changes), OUT)


def test_low_rank_names_the_fix_for_a_compressed_matrix(key):
    data = learn.compress(key, STACK, size=4)
    sketch = lsketch.count_sketch(key, 4, 24)
    with pytest.raises(TypeError, match="give train_values a stack"):
        learn.train_values(key, sketch, data, lambda s, a: lsketch.low_rank(s, a, rank=2).s.sum())


@pytest.mark.parametrize("content", [b"", b"PK\x03\x04 cut short"])
def test_a_trial_with_a_damaged_sketch_runs_again(content):
    (row,) = lra.run(small(), OUT)
    (OUT / row.sketches[0]).write_bytes(content)
    (again,) = lra.run(small(), OUT)
    assert again.errors == row.errors
    assert lsketch.load(OUT / again.sketches[0]).shape == (4, 24)


@pytest.mark.slow
def test_numpy_integers_a_home_folder_and_flags_over_a_sweep(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    Path("config.py").write_text(
        "import numpy as np\n"
        "from configs import mrr_pines\n"
        "def get_config():\n"
        "    config = mrr_pines.get_config()\n"
        "    with config.ignore_type():\n"
        "        config.seed, config.sweep = np.int64(3), tuple(np.arange(10, 21, 10))\n"
        "    return config\n"
    )
    flags = ["--config=config.py", "--config.data.path=mine.npy", "--workdir=~/runs"]
    flags += ["--config.methods=mine.py:stripes", "--config.timing=false", "--config.trials=1"]
    workdir = tmp_path / "home/runs"
    for more, sizes in ([], ["10", "20"]), (["--config.size=12", "--config.learn.width=2"], ["12"]):
        done = finish(tmp_path, *flags, *more, program="mrr")
        assert done.returncode == 0, done.stderr
        assert [row["size"] for row in read_table(workdir)] == sizes
    results = json.loads((workdir / "results.json").read_text())
    sketch = lsketch.load(workdir / results["rows"][0]["sketches"][0])
    assert (results["config"]["seed"], sketch.positions[0, :4].tolist()) == (3, [0, 0, 1, 1])
    replay = finish(tmp_path, "--replay=~/runs/results.json", program="mrr")
    assert "is the same as" in replay.stdout, replay.stderr


@pytest.mark.parametrize(
    ("entry", "label", "method"),
    [
        ("search", "search", "search"),
        ("Ours=search+mixed", "Ours", "search+mixed"),
        ("k=2=search", "k=2", "search"),
        ("randomized_svd, n_iter=1", "randomized_svd, n_iter=1", "randomized_svd, n_iter=1"),
    ],
)
def test_where_a_label_ends(entry, label, method):
    assert own.split_label(entry) == (label, method)
