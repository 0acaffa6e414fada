"""The benchmark on tiny inputs: who ran, how accurate they were, and what the table says of it."""

import functools
import json
import math
import re

import numpy as np
import pytest
from ml_collections import ConfigDict

import lsketch
from experiments.bench import engine, learn, loops, one_matrix, program, svd
from experiments.common import timing
from experiments.common.errors import HeldOut
from experiments.common.svd_peers import RandomizedSVD, settings_within
from experiments.common.timing import Comparison, Task
from lsketch import kernels
from lsketch.adaptive import step
from tests.reference import normal, with_spectrum
from tests.routes import record_calls


@pytest.fixture(autouse=True)
def parts_in_this_process(quick_timing, monkeypatch):
    """Extends `quick_timing` to the parts that start worker processes themselves."""
    for module in (engine, learn, loops, one_matrix, svd):
        monkeypatch.setattr(module, "fresh_process", timing.fresh_process)
    monkeypatch.setattr(loops, "threadpool_limits", lambda _: None)


@pytest.fixture
def run(config, tmp_path, monkeypatch, capsys):
    """A function that runs some parts, checks the printed table, and returns results.json."""
    # A sketch with no training saves compiling the search at four shapes.
    untrained = functools.partial(lsketch.learn_low_rank, method="random")
    monkeypatch.setattr(lsketch, "learn_low_rank", untrained)

    def run_parts(*parts, times_the_memory=0.03):
        inputs = program.Inputs(
            data=tmp_path,
            many_frames=6,
            tall=(600, 5),
            streams=((600, 60),),
            l1=ConfigDict({"name": "spikes_and_ones", "rows": 40, "path": ""}),
            times_the_memory=times_the_memory,
            patches=200,
            side=4,
            mapped=(200, 50),
            planted=80,
            patch_shape=(3, 4),  # so few columns that the first randomised setting is exact
        )
        program.run(config, inputs, parts, 1, tmp_path)
        results = json.loads((tmp_path / "results.json").read_text())
        check_table(results["rows"], capsys.readouterr().out)
        return results

    return run_parts


def check_table(rows, printed):
    """Each row has two real times, and its printed speed-up and verdict follow from them."""
    _, summary = printed.split("All parts together:")
    lines = iter(summary.splitlines())
    for row in rows:
        assert 0 < row["seconds"] < math.inf
        assert 0 < row["peer_seconds"] < math.inf
        line = next(line for line in lines if row["case"].strip() in line and row["peer"] in line)
        speed_up = row["peer_seconds"] / row["seconds"]
        assert f" {speed_up:.2f} " in line
        verdicts = re.findall(r": (met|MISSED)", line)
        if row["target"] is None:
            assert verdicts == []
        else:
            assert verdicts == ["met" if speed_up >= row["target"] else "MISSED"]


def matches(results, pattern):
    """The matches of `pattern` in the rows, each read as "case | peer". There must be some."""
    lines = "\n".join(f"{row['case']} | {row['peer']}" for row in results["rows"])
    found = re.findall(pattern, lines)
    assert found, f"No row matches {pattern!r}:\n{lines}"
    return found


def figures(results, pattern):
    """The numbers that stand at each # of `pattern`, with a row for each match."""
    return np.array(matches(results, pattern.replace("#", r"([-+]?[\d.]+(?:e[-+]\d+)?)")), float)


@pytest.mark.slow
def test_command(run):
    results = run("command")
    ((ours, script),) = figures(results, r"lsketch factor.*excess # \| the script.*excess #")
    assert 0 <= ours <= 0.005
    assert 0 <= script < 0.1
    assert 0 <= figures(results, "one unchecked step.*excess #").item() < 0.1
    for peer in ("on 10 frames", "the script on two processes", "decoding and writing alone"):
        matches(results, peer)


def test_each(run):
    results = run("each")
    matches(results, r"\| randomized_svd, n_iter=")
    matches(results, r"\| svds, solver=")
    peer_seconds = [row["peer_seconds"] for row in results["rows"]]
    assert peer_seconds == sorted(peer_seconds)


def test_bytes(run):
    results = run("bytes")
    assert results["kernels"] == kernels.in_use()
    ours, by_columns, _, first_call, *_ = results["rows"]
    assert ours["peer"].startswith("randomized_svd, n_iter=")
    assert (by_columns["peer_seconds"], first_call["peer_seconds"]) == (ours["peer_seconds"], 0.1)
    assert 0 < figures(results, r"low_rank, bunny, bytes of .*error #").item() < 100


def test_engine(run):
    results = run("engine")
    assert len(matches(results, "the first result")) == 3  # as it is, enlarged, and in float32
    assert len(matches(results, r"\| eigh of the Gram matrix")) == 2
    matches(results, "compiling adaptive.update")


def test_the_sketchs_share_is_timed_also_where_the_engine_avoids_it(monkeypatch):
    sketched = record_calls(monkeypatch, step, "cluster_rows")
    _, share = engine.compare_routes("noise", list(normal(0, 4, 400, 300)), rank=3, rounds=1)
    assert (share.case, share.target) == (
        "  a frame, with a sketch of size 50, which it avoids",
        None,
    )
    assert sketched


def test_tolerance(run):
    table = run("tolerance")["excesses"]
    assert len(table) == 4  # the video and the signal in noise, at two tolerances
    for row in table:
        assert row["mean excess"] <= row["tolerance"]
        assert row["worst"] <= 3 * row["tolerance"]
        assert row["target"] == "met"


def test_svd(run):
    results = run("svd")
    names = matches(results, r"svd, ([\w ]+), .*: the first call")
    assert names == ["video patches", "small patches", "complex"]
    assert len(matches(results, r"later calls \| \w+\(")) == 3
    assert len(matches(results, r"at the default rtol \| \w+\(")) == 3


@pytest.mark.slow
def test_loops(run):
    results = run("loops")
    assert figures(results, r"thresholding.*error # \| PROPACK") < 1e-3
    assert abs(figures(results, r"robust_pca, planted.*objective #% \| a full SVD")) < 0.1
    ((ours, numpys),) = figures(results, r"pca and rebuild.*error # \| NumPy's SVD, error #")
    assert ours == pytest.approx(numpys, rel=0.05)
    largest = [row for row in results["recovery"] if row["n"] == 80]
    assert [(row["rank"], row["wrong places"]) for row in largest] == [(4, 0), (4, 0)]


@pytest.mark.slow
def test_wide(run):
    results = run("wide")
    ((wide, narrow),) = figures(results, r"clustered, error # \| size 4, searched, error #")
    assert wide < narrow
    matches(results, r"learning it from 4 frames \| one exact SVD")


def test_learn(run):
    results = run("learn")
    counts = figures(results, r"learn_low_rank, # of .*compil.* \| one exact SVD")
    assert counts.tolist() == [12, 12, 6]  # the training frames twice, and then the file
    ((more_rows, rows),) = figures(results, r"of # x \d+ \| 10 times that of # rows")
    assert more_rows == 10 * rows


@pytest.mark.slow
def test_apply_and_solve(run, tmp_path):
    results = run("apply", "solve")
    # The products are with two sizes of frame, and with one dense and two sparse tall matrices.
    assert len(matches(results, r"\| one read \(")) == 5
    assert len(matches(results, r"from NumPy \| SciPy")) == 3

    ours = figures(results, r"low_rank, .*error # \| randomized_svd")
    assert len(ours) == len(list(tmp_path.glob("error_vs_time_*.png"))) == 2
    for as_accurate in ("randomized_svd", "svds", "lsketch, one power iteration"):
        assert (figures(results, f"and {as_accurate}, error #") <= ours).all()
    for other in ("one fixed basis", "the previous frame", "the floor", "low_rank_two_sided"):
        assert len(matches(results, other)) == 2


@pytest.mark.slow
def test_least_squares_stream_and_l1(run):
    results = run("least_squares", "stream", "l1")
    assert abs(figures(results, r"residual over the peer's 1# \| .*lstsq")) < 1e-9
    assert figures(results, r"projection error # \| IncrementalPCA") == pytest.approx(1, abs=0.01)
    assert figures(results, r"cost # of least \| SciPy linprog") == pytest.approx(1, abs=0.01)
    assert [entry["rows"] for entry in results["stream_growth"]] == [600, 6000]


def test_estimators(run):
    results = run("estimators")
    assert figures(results, r"SketchedPCA, video patches.*error #% \| PCA\(") <= 1
    assert figures(results, r"StreamingPCA, video patches.*error #%.* \| IncrementalPCA") <= 1
    matches(results, "its first call")


@pytest.mark.slow
def test_two_sided(run):
    results = run("two_sided")
    ours = figures(results, r"low_rank_two_sided, bz2 blocks, excess # \| low_rank")
    for memory in ("reads again", "holds all blocks"):
        assert figures(results, f"svd_compressed, {memory}, excess #") <= ours
    matches(results, "making each block once")
    matches(results, "zlib blocks")


@pytest.mark.slow
def test_dask(run):
    assert run("dask")["dask"]["singular_value_error"] < 0.02


@pytest.mark.slow
def test_stack(run):
    # A block of these frames is tiny, so the stack gets only the fewest blocks that it needs.
    measured = run("stack", times_the_memory=1e-5)["dask"]
    assert measured["stack_matrices"] == 96
    assert measured["stack_mean_excess"] <= 0.005
    assert measured["stack_restarted_workers"] >= 1


@pytest.mark.parametrize(
    ("target", "verdict"), [(None, ""), (2.5, "2.5: met"), (3, "3: met"), (3.5, "3.5: MISSED")]
)
def test_the_speed_up_and_its_verdict_follow_from_the_times(target, verdict):
    cells = Comparison("ours", 0.25, "theirs", 0.75, target).cells()
    assert cells == ["ours", "250.00", "750.00", "3.00", verdict, "theirs"]


def test_a_race_takes_turns_and_leaves_out_the_warm_up(monkeypatch):
    # Each call returns the seconds that it is said to take.
    monkeypatch.setattr(timing, "seconds_per_call", lambda call, *_, **__: call())
    seconds, calls = {"a": [100, 1, 9, 2], "b": [100, 5, 4, 30]}, []

    def call(name):
        calls.append(name)
        return seconds[name].pop(0)

    tasks = {"a": Task(call, "a"), "b": Task(call, "b", threads=1)}
    assert timing.race(tasks, rounds=3) == {"a": 2, "b": 5}
    assert calls == ["a", "b"] * 4


def test_the_fastest_setting_is_the_peer(monkeypatch):
    seconds = {"lsketch": 2.0, ("scipy.linalg.lstsq, gelsy", 1): 3.0}
    monkeypatch.setattr(timing, "_take_turn", lambda name: seconds.get(name, 7.0))
    monkeypatch.setattr(one_matrix, "_by_lsketch", one_matrix._by_numpy)  # compiles nothing
    row = one_matrix.compare_least_squares((60, 3), rounds=1)
    assert (row.seconds, row.peer_seconds) == (2, 3)
    assert row.peer == "scipy.linalg.lstsq, gelsy, threads=1"


def test_an_interrupted_bench_keeps_what_it_has_measured(config, tmp_path, monkeypatch, capsys):
    def interrupt(*_):
        raise KeyboardInterrupt

    row = Comparison("the first part", 1.0, "its peer", 2.0)
    monkeypatch.setattr(program, "compare_least_squares", lambda *_: row)
    monkeypatch.setattr(program, "compare_streams", interrupt)
    with pytest.raises(KeyboardInterrupt):
        program.run(config, program.Inputs(), ["least_squares", "stream"], 1, tmp_path)
    assert "the first part" in capsys.readouterr().out
    results = json.loads((tmp_path / "results.json").read_text())
    assert [row["case"] for row in results["rows"]] == ["the first part"]


def test_peer_settings_are_just_accurate_enough():
    held_out = HeldOut([with_spectrum(0, 80, 40, 0.8 ** np.arange(40))], rank=4)
    settings = settings_within(0.05, held_out, rank=4)
    assert {setting.n_iter for setting in settings} >= {0, 1, 2}
    for setting in settings:
        assert setting.error(held_out) <= 0.05
        if setting.n_oversamples:
            cheaper = RandomizedSVD(**vars(setting) | {"n_oversamples": setting.n_oversamples - 1})
            assert cheaper.error(held_out) > 0.05
