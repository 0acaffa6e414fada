"""The benchmark on tiny inputs: who ran, how accurate they were, and what the table says of it."""

import functools
import itertools
import json
import math
import re
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import scipy.sparse
from ml_collections import ConfigDict

import lsketch
from experiments.bench import (
    device,
    each,
    engine,
    estimators,
    learn,
    loops,
    one_matrix,
    program,
    svd,
)
from experiments.common import timing
from experiments.common.data import enlarge_frame
from experiments.common.errors import HeldOut, relative_excess
from experiments.common.svd_peers import RandomizedSVD, settings_within
from experiments.common.timing import Comparison, Task
from lsketch import kernels
from lsketch.adaptive import step
from tests.reference import algorithm_1, dense, normal, truncate, with_spectrum
from tests.routes import record_calls
from tests.videos import moving_frames

FRAMES = [frame.reshape(24, -1).T for frame in moving_frames(15)]  # those of the fixture `config`
TRAINING = [a for index, a in enumerate(FRAMES) if index % 5 != 4]


@pytest.fixture(autouse=True)
def parts_in_this_process(quick_timing, monkeypatch):
    """Extends `quick_timing` to the parts that start worker processes themselves."""
    for module in (device, each, engine, learn, loops, one_matrix, svd):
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


@pytest.fixture
def timed_as(monkeypatch):
    """Gives each timed call a made-up time, and is a function from such a time back to the call.

    The call has its `result`. In a race it also has its input `a`, and the `rivals`: the times of
    all tasks of that race.
    """
    calls, random = {}, np.random.default_rng(0)

    def timed(call):
        seconds = random.uniform(1, 2)
        calls[seconds] = SimpleNamespace(result=call(), a=getattr(call, "args", [None])[-1])
        return calls[seconds].result, seconds

    def race(tasks, rounds):
        times = timing.race(tasks, rounds=rounds)
        for seconds in times.values():
            calls[seconds].rivals = times
        return times

    def call_of(seconds):
        (call,) = (call for x, call in calls.items() if x == pytest.approx(seconds, rel=1e-12))
        return call

    monkeypatch.setattr(timing, "seconds_per_call", lambda call, *_, **__: timed(call)[1])
    for module in (timing, each, engine, learn):
        monkeypatch.setattr(module, "timed", timed)
    for module in (each, engine, estimators):
        monkeypatch.setattr(module, "race", race)
    return call_of


def excesses(a, factors, rank):
    """By NumPy: the relative excess, and the absolute one at a top singular value of 100."""
    u, s, vt = (np.asarray(x, float) for x in factors)
    assert len(s) == rank
    values = np.linalg.svdvals(np.asarray(a, float))
    error, best = np.linalg.norm(a - u * s @ vt), np.linalg.norm(values[rank:])
    return SimpleNamespace(relative=error / best - 1, absolute=100 * (error - best) / values[0])


def mean_excess(sketch, frames, rank=2):
    """The mean absolute excess of Algorithm 1, at a top singular value of 100."""
    scaled = [a * (100 / np.linalg.norm(a, 2)) for a in frames]
    errors = [np.linalg.norm(a - algorithm_1(dense(sketch), a, rank)) for a in scaled]
    return np.mean(errors) - np.mean([np.linalg.norm(a - truncate(a, rank)) for a in scaled])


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


def test_each(run, timed_as):
    results = run("each")
    matches(results, r"\| randomized_svd, n_iter=")
    matches(results, r"\| svds, solver=")
    rows = results["rows"]
    (seconds,) = {row["seconds"] for row in rows}
    ours = timed_as(15 * seconds)
    assert [a.shape for a in ours.a] == [(144, 36)] * 15
    assert excesses(ours.a[-1], ours.result, 2).relative < 1e-4
    peers = {label: total / 12 for label, total in ours.rivals.items() if label != "lsketch"}
    assert [(x["peer_seconds"], x["peer"]) for x in rows] == sorted(
        (y, x) for x, y in peers.items()
    )
    allowed = figures(results, "rank 2, error #").item()
    for row in rows:  # one frame may be somewhat worse than the mean that a peer is tuned to
        peer = timed_as(12 * row["peer_seconds"])
        assert excesses(ours.a[11], peer.result, 2).absolute < 10 * allowed < 0.01


def test_bytes(run, timed_as, key):
    results = run("bytes")
    assert results["kernels"] == kernels.in_use()
    ours, by_columns, floats, first_call, *_ = results["rows"]
    assert ours["peer"].startswith("randomized_svd, n_iter=")
    assert (by_columns["peer_seconds"], first_call["peer_seconds"]) == (ours["peer_seconds"], 0.1)
    held_out = FRAMES[4::5]
    sketch = lsketch.learn_low_rank(key, TRAINING, rank=2, size=4)
    error = figures(results, r"low_rank, bunny, bytes of .*error #").item()
    assert error == pytest.approx(mean_excess(sketch, held_out), rel=1e-3)
    for row, form in (ours, ("u1", False)), (by_columns, ("u1", True)), (floats, ("f4", False)):
        call = timed_as(3 * row["seconds"])
        last = call.a[-1]
        assert (last.dtype, np.isfortran(last)) == form
        expected = mean_excess(sketch, held_out[-1:])
        assert excesses(last, call.result, 2).absolute == pytest.approx(expected, rel=1e-3)
        assert excesses(last, timed_as(3 * row["peer_seconds"]).result, 2).absolute < 2 * error
    first = excesses(held_out[0], timed_as(first_call["seconds"]).result, 2)
    assert first.absolute == pytest.approx(mean_excess(sketch, held_out[:1]), rel=1e-3)


def test_engine(run, timed_as):
    as_it_is, enlarged, floats, *grams, compiling = run("engine")["rows"]
    for row, a in (as_it_is, FRAMES[0]), (enlarged, enlarge_frame(FRAMES[0])), (floats, FRAMES[0]):
        assert row["case"].endswith("{} x {}: the first result".format(*a.shape))
        assert excesses(a, timed_as(row["seconds"]).result, 2).relative < 0.005
        assert (row["peer_seconds"], row["target"]) == (0.3, 1)

    for row, shape in zip(grams, [(60, 35, 15), (200, 121, 15)], strict=True):
        ours = timed_as(row["seconds"])
        assert ours.a.shape == shape
        scripts = {x: seconds for x, seconds in ours.rivals.items() if x != "lsketch"}
        (name, threads), least = min(scripts.items(), key=lambda item: item[1])
        assert row["peer"].endswith(f"{name}, threads={threads}")
        assert (row["seconds"], row["peer_seconds"]) == (ours.rivals["lsketch"], least)
        assert excesses(ours.a[-1], ours.result, 10).relative < 0.005
        for (name, _), seconds in scripts.items():
            factors = timed_as(seconds).result
            last = [x[-1] for x in factors] if name == "all at once" else factors
            assert excesses(ours.a[-1], last, 10).relative < 0.005

    a = with_spectrum(0, 20_000, 64, 0.7 ** np.arange(64)).astype(np.float32)
    state = lsketch.adaptive.init(jax.random.key(0), a, rank=2)
    _, (factors, _) = timed_as(compiling["seconds"]).result(state, a)
    assert excesses(a, factors, 2).relative < 0.005


def test_the_sketchs_share_is_timed_also_where_the_engine_avoids_it(monkeypatch, timed_as):
    sketched = record_calls(monkeypatch, step, "cluster_rows")
    frames = list(normal(0, 4, 400, 300))
    _, share = engine.compare_routes("noise", frames, rank=3, rounds=1)
    assert (share.case, share.target) == (
        "  a frame, with a sketch of size 50, which it avoids",
        None,
    )
    assert sketched
    ours, plain = timed_as(4 * share.seconds), timed_as(4 * share.peer_seconds)
    assert ours.rivals == pytest.approx(
        {"sketch": 4 * share.seconds, "previous": 4 * share.peer_seconds}
    )
    for call in (ours, plain):
        assert excesses(frames[-1], call.result, 3).relative < 0.015


@pytest.mark.slow
@pytest.mark.accelerator
def test_device(run, monkeypatch):
    monkeypatch.setattr(lsketch, "learn_low_rank", lsketch.learn.learn_low_rank)
    results = run("device")
    assert (
        figures(results, rf"svd on the {jax.default_backend()}, 80 x 80, rank 1, off by #") < 1e-5
    )
    assert figures(results, r"vmap\(low_rank\), 8 of 96 x 24, values off by #") < 0.05
    assert matches(results, r"learn_low_rank, (\w+), 12 frames") == ["search", "greedy"]


def test_lstsq(run):
    results = run("lstsq")
    dense = figures(results, r"lstsq, error #, \d+ x \d+, condition # \| scipy.*error #")
    assert dense[:, 1].tolist() == [1e4, 1e10, 1e4, 1e10]
    for ours, condition, scipys in dense:
        assert max(ours, scipys) < 1e-14 * condition * 10
    sparse = figures(results, r"lstsq, error #, sparse .* \| lsmr.*error #")
    assert sparse.shape == (2, 2)
    assert sparse.max() < 1e-6


def test_tolerance(run, monkeypatch):
    solve, inputs = lsketch.low_rank_each, []

    def recorded(*arguments, **options):
        inputs.append((arguments, options))
        return solve(*arguments, **options)

    monkeypatch.setattr(lsketch, "low_rank_each", recorded)
    table = run("tolerance")["excesses"]
    assert len(table) == 4  # the video and the signal in noise, at two tolerances
    for row in table:
        assert row["mean excess"] <= row["tolerance"]
        assert row["worst"] <= 3 * row["tolerance"]
        assert row["target"] == "met"
    row, ((key, noisy), options) = table[2], inputs[2]
    assert options == {"rank": row["rank"], "tolerance": row["tolerance"]}
    pairs = zip(noisy, solve(key, noisy, **options), strict=True)
    each_excess = [excesses(a, factors, 20).relative for a, factors in pairs]
    assert row["mean excess"] == pytest.approx(np.mean(each_excess[24:]), abs=1e-5)
    assert row["worst"] == pytest.approx(max(each_excess[24:]), abs=1e-5)  # two fifths of 40
    assert row["worst of all"] == pytest.approx(max(each_excess), abs=1e-5)


def test_svd(run, timed_as):
    results = run("svd")
    names = matches(results, r"svd, ([\w ]+), .*: the first call")
    assert names == ["video patches", "small patches", "complex"]
    assert len(matches(results, r"later calls \| \w+\(")) == 3
    assert len(matches(results, r"at the default rtol \| \w+\(")) == 3
    rows = results["rows"]
    assert len({row["seconds"] for row in rows}) == 9
    cases = svd.cases(TRAINING, 100, 4, None, Path("none"))
    for index, (_, a, rank, _) in enumerate(cases):
        exact = np.linalg.svdvals(a.astype(complex))[: min(rank, min(a.shape) // 2)]
        for row, side in itertools.product(rows[3 * index :][:3], ("seconds", "peer_seconds")):
            _, values, _ = timed_as(row[side]).result
            np.testing.assert_allclose(np.sort(values)[::-1], exact, rtol=1e-4)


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
def test_wide(run, key):
    results = run("wide")
    ((wide, narrow),) = figures(results, r"clustered, error # \| size 4, searched, error #")
    sketch = lsketch.learn_low_rank(key, FRAMES[:12], rank=2, size=4)
    assert 0 <= wide < narrow == pytest.approx(mean_excess(sketch, FRAMES[12:]), rel=1e-3)
    matches(results, r"learning it from 4 frames \| one exact SVD")


def test_learn(run, timed_as):
    results = run("learn")
    counts = figures(results, r"learn_low_rank, # of .*compil.* \| one exact SVD")
    assert counts.tolist() == [12, 12, 6]  # the training frames twice, and then the file
    ((more_rows, rows),) = figures(results, r"of # x \d+ \| 10 times that of # rows")
    assert more_rows == 10 * rows
    first, second, large, growth = results["rows"]
    assert first["seconds"] != second["seconds"]
    shapes = [timed_as(row["seconds"]).result.shape for row in results["rows"]]
    assert shapes == [(4, 96), (4, 96), (6, 144), (4, 960)]
    assert timed_as(growth["peer_seconds"] / 10).result.shape == (4, 96)
    for row, a in (first, FRAMES[0]), (second, FRAMES[0]), (large, enlarge_frame(FRAMES[0])):
        _, values, _ = timed_as(row["peer_seconds"]).result
        np.testing.assert_allclose(values, np.linalg.svdvals(a.astype(float)), atol=0.01)


@pytest.mark.slow
def test_apply_and_solve(run, timed_as, key, tmp_path):
    results = run("apply", "solve")
    # The products are with two sizes of frame, and with one dense and two sparse tall matrices.
    assert len(matches(results, r"\| one read \(")) == 5
    assert len(matches(results, r"from NumPy \| SciPy")) == 3
    for row in (row for row in results["rows"] if row["peer"].startswith("SciPy")):
        products = (timed_as(row[side]).result for side in ("seconds", "peer_seconds"))
        own, scipys = (x.toarray() if scipy.sparse.issparse(x) else x for x in products)
        np.testing.assert_allclose(own, scipys, atol=1e-5 * abs(scipys).max())

    ours = figures(results, r"low_rank, .*error # \| randomized_svd")
    assert len(ours) == len(list(tmp_path.glob("error_vs_time_*.png"))) == 2
    sketch = lsketch.learn_low_rank(key, TRAINING, rank=2, size=4)
    assert ours[0] == pytest.approx(mean_excess(sketch, FRAMES[4::5]), rel=1e-3)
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


def test_estimators(run, timed_as):
    results = run("estimators")
    assert figures(results, r"SketchedPCA, video patches.*error #% \| PCA\(") <= 1
    assert figures(results, r"StreamingPCA, video patches.*error #%.* \| IncrementalPCA") <= 1
    in_memory, first_call, streamed = results["rows"]
    x = timed_as(in_memory["seconds"]).a
    exact = np.linalg.eigvalsh(np.cov(x.T))[::-1][:30]

    def per_cent_off(seconds):
        return 100 * abs(timed_as(seconds).result / exact - 1).max()

    labelled = (in_memory, "case", "seconds"), (streamed, "case", "seconds")
    for row, label, side in (*labelled, (streamed, "peer", "peer_seconds")):
        printed = float(re.search(r"error ([\d.]+)%", row[label])[1])
        assert printed == pytest.approx(per_cent_off(row[side]), abs=0.006)
    for row in (in_memory, streamed):
        rivals = dict(timed_as(row["seconds"]).rivals)
        assert (rivals.pop("lsketch"), min(rivals.values())) == (
            row["seconds"],
            row["peer_seconds"],
        )
    later = first_call["peer_seconds"] / 1.3
    assert max(map(per_cent_off, [in_memory["peer_seconds"], first_call["seconds"], later])) <= 1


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


def test_the_relative_excess_that_the_parts_report():
    a, u, vt = normal(0, 12, 30), normal(1, 12, 3), normal(2, 3, 30)
    factors = u, np.ones(3), vt
    assert relative_excess(a, factors) == pytest.approx(excesses(a, factors, 3).relative)


def test_peer_settings_are_just_accurate_enough():
    held_out = HeldOut([with_spectrum(0, 80, 40, 0.8 ** np.arange(40))], rank=4)
    settings = settings_within(0.05, held_out, rank=4)
    assert {setting.n_iter for setting in settings} >= {0, 1, 2}
    for setting in settings:
        assert setting.error(held_out) <= 0.05
        if setting.n_oversamples:
            cheaper = RandomizedSVD(**vars(setting) | {"n_oversamples": setting.n_oversamples - 1})
            assert cheaper.error(held_out) > 0.05
