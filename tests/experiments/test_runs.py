"""Sweeps, saved trials, a user's own methods, and what is refused."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import lsketch
from experiments import css, ihs, mrr, pcp, streaming
from experiments.common import methods
from experiments.common.folder import locked
from experiments.common.learning import clock, covered
from experiments.common.run import Launch, Run
from experiments.lra import plots
from experiments.lra import program as lra
from lsketch.learn import compression
from tests.experiments.runs import config_of, read_table
from tests.reference import algorithm_1, dense, normal, truncate

OWN = """
import numpy as np
import lsketch

def bands(key, matrices, *, rank, size):
    n = matrices[0].shape[0]
    return lsketch.SparseSketch((np.arange(n) * size // n)[None], np.ones((1, n)), size)

def first_rows(key, a, b=None, *, size, rank=None):
    return np.eye(size, a[0].shape[0])

def top_rows(key, a, *, size):
    return a[:size]

def first_columns(key, a, *, count):
    return np.arange(count)

def broken(key, matrices, *, rank, size):
    return {}["missing"]

def not_finite(key, matrices, *, rank, size):
    return np.full((size, matrices[0].shape[0]), np.nan)
"""
STACK = normal(0, 10, 24, 3) @ normal(1, 3, 12) + 0.1 * normal(2, 10, 24, 12)
OUT = Path("out")


@pytest.fixture(autouse=True)
def _in_a_folder_with_data(tmp_path, monkeypatch):
    """Drawing takes most of a small run, and other tests look at the pictures."""
    monkeypatch.chdir(tmp_path)
    np.save("mine.npy", STACK)
    Path("own.py").write_text(OWN)
    monkeypatch.setattr(Run, "figure", lambda *_: None)
    monkeypatch.setattr(plots, "rebuilt", lambda *_: None)
    monkeypatch.setattr(plots, "positions", lambda *_: None)


def small(**changes):
    usual = {"rank": 2, "size": 4, "trials": 1, "timing": False, "methods": ("random",)}
    return config_of("lra_bunny", data__path="mine.npy", **usual | changes)


def error_by_numpy(sketch, rank):
    errors = []
    for a in STACK[4::5].astype(float):
        a *= 100 / np.linalg.norm(a, 2)
        best = np.linalg.norm(a - truncate(a, rank))
        errors.append(np.linalg.norm(a - algorithm_1(dense(sketch), a, rank)) - best)
    return np.mean(errors)


@pytest.mark.slow
def test_a_sweep_compresses_once_for_each_size_and_seed(monkeypatch):
    sizes = []
    compress = compression.compress_sides

    def counted(key, matrices, size, sides):
        sizes.append(size)
        return compress(key, matrices, size, sides)

    monkeypatch.setattr(compression, "compress_sides", counted)
    sweep = ((2, 4), (2, 6), (3, 4))
    rows = lra.run(small(sweep=sweep, methods=("values", "bands"), trials=2, learn__steps=0), OUT)
    assert sizes == [4, 4, 6, 6]
    table = read_table(OUT)
    assert [(int(line["rank"]), int(line["size"])) for line in table[::2]] == list(sweep)
    for row, line in zip(rows, table, strict=True):
        errors = [error_by_numpy(lsketch.load(OUT / name), row.rank) for name in row.sketches]
        assert float(line["error"]) == pytest.approx(np.mean(errors), rel=1e-2, abs=1e-4)


def test_a_trial_is_the_librarys_call_and_own_positions_train_like_ours():
    chosen = ("bands", "own.py:bands", "own.py:bands+values", "inner_product")
    bands, untrained, trained, _ = lra.run(small(methods=chosen, learn__steps=25), OUT)
    assert trained.errors == bands.errors
    assert trained.error < untrained.error
    options = {"rank": 2, "size": 4, "method": "inner_product", "steps": 25}
    alone = lsketch.learn_low_rank(jax.random.key(0), np.delete(STACK, [4, 9], 0), **options)
    np.testing.assert_array_equal(dense(lsketch.load(OUT / "inner_product.npz")), dense(alone))


def test_only_missing_or_damaged_trials_run_again(monkeypatch):
    (row,) = lra.run(small(trials=2), OUT)
    seeds = []
    make_base = methods.make_base

    def counted(key, *arguments):
        seeds.append(int(jax.random.key_data(key)[1]))
        return make_base(key, *arguments)

    monkeypatch.setattr(methods, "make_base", counted)
    (OUT / row.sketches[1]).unlink()
    for path in OUT.glob("trials/*/*seed0-????????????.json"):
        path.write_text("{")
    (longer,) = lra.run(small(trials=3), OUT)
    assert seeds == [1, 2]
    assert longer.errors[:2] == row.errors


@pytest.mark.parametrize("change", ["size", "data", "method"])
def test_a_change_never_meets_old_files(change, monkeypatch):
    config = small(methods=("random", "own.py:bands"))
    _, before = lra.run(config, OUT)
    table = (OUT / "table.csv").read_bytes()
    (OUT / "notes.txt").write_text("mine")
    if change == "size":
        config.size = 6
    elif change == "data":
        np.save("mine.npy", STACK[::-1])
    else:
        Path("own.py").write_text(OWN.replace("* size // n", "% size"))

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(methods, "make_base", interrupt)
        with pytest.raises(KeyboardInterrupt):
            lra.run(config, OUT)
    assert {path.name for path in OUT.glob("[!.]*")} == {"earlier", "trials", "notes.txt"}
    assert [path.read_bytes() for path in OUT.glob("earlier/*/table.csv")] == [table]
    _, after = lra.run(config, OUT)
    assert after.errors != before.errors


def test_a_folder_from_before_the_index_is_set_aside_too():
    OUT.mkdir()
    (OUT / "results.json").write_text('{"config": {"methods": ["search"]}}')
    (OUT / "search.npz").write_text("old")
    lra.run(small(), OUT)
    assert not (OUT / "search.npz").exists()
    assert (OUT / "earlier/unlisted/search.npz").read_text() == "old"


def test_a_run_replaces_neither_an_input_nor_a_strangers_file():
    lra.run(small(), OUT)
    with pytest.raises(FileExistsError, match="is an input"):
        lra.run(small(methods=("out/random.npz",)), OUT)
    (saved,) = lra.run(small(methods=("out/random.npz",)), Path("other"))
    assert saved.error == float(read_table(OUT)[0]["error"])
    Path("table.md").write_text("mine")
    with pytest.raises(FileExistsError, match="not written by a run"):
        lra.run(small(), Path())
    assert Path("table.md").read_text() == "mine"


def test_two_runs_do_not_share_a_folder():
    with locked(OUT), pytest.raises(OSError, match="Another run"):
        lra.run(small(), OUT)


def test_a_replay_refuses_other_data():
    lra.run(small(), OUT)
    recorded = json.loads((OUT / "results.json").read_text())
    changed = STACK.copy()
    changed[3, 2, 1] += 1e-3
    np.save("mine.npy", changed)
    with pytest.raises(ValueError, match="hash differs"):
        lra.run(small(), Path("again"), Launch(replayed=recorded))


def test_every_program_takes_a_users_function():
    shared = {"data__path": "mine.npy", "timing": False}
    one = {"trials": 1} | shared
    (row,) = mrr.run(
        config_of("mrr_electricity", methods=("own.py:first_rows",), size=20, **one), OUT
    )
    excesses = []
    for system in STACK[4::5].astype(float):
        a, b = system[:, :-1], system[:, -1]
        few, all_rows = (np.linalg.lstsq(a[:n], b[:n])[0] for n in (20, 24))
        excesses.append(np.linalg.norm(a @ few - b) / np.linalg.norm(a @ all_rows - b) - 1)
    assert row["relative_error"] == pytest.approx(np.mean(excesses), rel=1e-2)

    config = config_of("pcp_pines", methods=("own.py:first_rows",), sweep=((2, 24),), **shared)
    assert pcp.run(config, OUT)[0]["error"] < 1e-4  # the identity distorts nothing

    config = config_of("streaming_noisy", methods=("own.py:top_rows",), sweep=((2, 5),), **one)
    rest = np.vstack(STACK)[5:]
    expected = np.linalg.norm(rest, 2) ** 2 / (STACK**2).sum()
    assert streaming.run(config, OUT)[0]["covariance"] == pytest.approx(expected, rel=1e-4)

    config = config_of("css_synthetic", methods=("own.py:first_columns",), counts=(3,), **one)
    assert css.run(config, OUT)[0]["columns"] == [[0, 1, 2]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sweep": (2, 4)}, r"must be \(rank, size\), but one is 2"),
        ({"sweep": ((2, 4.5),)}, "size must be a whole number"),
        ({"sweep": ((2, 4), (13, 20))}, "rank 13 is above"),
        ({"sweep": (1,), "sweep_over": ("seed",)}, "must name some of: rank, size, learn"),
        ({"sweep": ("x",), "sweep_over": ("learn.steps",)}, "wrong type"),
        ({"learn__sweeps": 3}, "None of these methods uses learn.sweeps"),
        ({"learn__loss": "exact", "two_sided": True, "methods": ("values",)}, "loss must be FILE"),
        ({"learn__order": "best", "methods": ("greedy",)}, "Unknown order"),
        ({"methods": ("serch",)}, "Unknown method 'serch'"),
        ({"methods": ("random+more",)}, "Unknown step"),
        ({"methods": ("gone.py:f",)}, "no file or module"),
        ({"methods": ("own.py:absent",)}, "has no function 'absent'"),
        ({"methods": ("own.py:broken",)}, "failed in line 19 with KeyError"),
        ({"methods": ("own.py:top_rows",)}, "the keywords rank, size"),
        ({"methods": ("own.py:not_finite",)}, "NaN"),
        ({"methods": ("wide.npz",)}, "a sketch of 6 x 24, but the size is 4"),
    ],
)
def test_a_mistake_names_its_cause(changes, message, key):
    lsketch.save("wide.npz", lsketch.count_sketch(key, 6, 24))
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        lra.run(small(**changes), OUT)


@pytest.mark.parametrize(
    ("program", "name", "changes", "message"),
    [
        (
            mrr,
            "mrr_electricity",
            {"methods": ("values",), "learn__heavy_share": 0.1},
            "heavy_share",
        ),
        (mrr, "mrr_electricity", {"data__b_columns": (0, 12)}, "distinct columns from 0 to 11"),
        (ihs, "ihs_lasso", {"methods": ("gaussian",), "learn__steps": 5}, "uses learn.steps"),
        (ihs, "ihs_lasso", {"step_size": 0.5}, "leave step_size out"),
        (ihs, "ihs_newton", {"methods": ("greedy+guard",)}, "not defined"),
        (pcp, "pcp_pines", {"methods": ("norm",), "learn__steps": 5}, "uses learn.steps"),
        (streaming, "streaming_noisy", {"methods": ("fd",), "alpha": 0.5}, "use alpha"),
        (css, "css_synthetic", {"methods": ("greedy",), "embedding_size": 5}, "embedding_size"),
    ],
)
def test_what_a_program_would_ignore_is_refused(program, name, changes, message):
    with pytest.raises(ValueError, match=message):
        program.run(config_of(name, data__path="mine.npy", **changes), OUT)


def test_the_clock_sets_compiling_apart():
    double = jax.jit(lambda x: 2 * x)
    with clock() as first:
        double(1.0)
    with clock() as second:
        double(2.0)
    assert first.compiling > 0 == second.compiling
    assert covered([(3, 4), (1, 5), (7, 8), (4.5, 6)]) == 6
