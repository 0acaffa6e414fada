import errno
import json
import threading

import numpy as np
import pytest

from lsketch.cli import main
from lsketch.io.writing.stacked_arrays import StackedArrays
from tests.reference import normal, rebuild, truncate
from tests.routes import on_routes
from tests.videos import moving_frames, write_video

pytestmark = pytest.mark.quick

FRAMES = moving_frames(30).repeat(3, axis=1) + np.random.default_rng(0).integers(
    0, 9, (30, 72, 32, 3), np.uint8
)


@pytest.fixture
def factor(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_video(tmp_path / "clip.mkv", FRAMES)
    (tmp_path / "out.npz").write_bytes(b"old")

    def run(*words, code=0):
        threads, files = set(threading.enumerate()), set(tmp_path.iterdir())
        assert main(["factor", *words, "--rank=3", "--out=out.npz"]) == code
        assert {x for x in set(threading.enumerate()) - threads if "lsketch" in x.name} == set()
        assert set(tmp_path.iterdir()) == files
        assert not code or (tmp_path / "out.npz").read_bytes() == b"old"
        return capsys.readouterr()[1 if code else 0]

    return run


def test_a_video_goes_to_its_factors(factor, route):
    facts = json.loads(factor("clip.mkv", "--tolerance=0.002", "--json"))
    assert (facts["matrices"], facts["missed_matrices"]) == (30, [])
    assert facts["shapes"]["u"] == [30, 96, 3]
    with np.load("out.npz") as file:
        assert file.files == ["u", "s", "vt", "error", "excess", "layout"]
        u, s, vt, error, excess = (file[name] for name in file.files[:5])
    matrices = np.float64(FRAMES.reshape(30, 72, -1).transpose(0, 2, 1))
    errors = np.linalg.norm(matrices - list(map(rebuild, zip(u, s, vt, strict=True))), axis=(1, 2))
    best = np.linalg.norm(matrices - [truncate(a, 3) for a in matrices], axis=(1, 2))
    np.testing.assert_allclose(error, errors, rtol=1e-3)
    assert np.mean(errors / best) <= 1.002
    assert facts["worst_excess"] == excess.max() <= 0.002


@on_routes("previous", "sketch")
def test_noisy_matrices_are_refined_to_the_tolerance_that_is_given(factor, route):
    stack = normal(0, 6, 90, 60)
    np.save("noise.npy", stack)
    factor("noise.npy", "--tolerance=0.0001")
    with np.load("out.npz") as file:
        for a, *factors in zip(stack, file["u"], file["s"], file["vt"], strict=True):
            best = np.linalg.norm(a - truncate(a, 3))
            assert np.linalg.norm(a - rebuild(factors)) <= 1.0003 * best


@pytest.mark.parametrize(
    ("failure", "code", "cause"),
    [
        (KeyboardInterrupt(), 130, "interrupted"),
        (OSError(errno.ENOSPC, "No space"), 1, "out.npz: No space. Make room"),
    ],
)
def test_a_failed_write_leaves_the_old_file(factor, monkeypatch, failure, code, cause):
    append, calls = StackedArrays.append, iter(range(100))

    def fail_later(self, items):
        if next(calls) == 11:
            raise failure
        append(self, items)

    monkeypatch.setattr(StackedArrays, "append", fail_later)
    assert cause in factor("clip.mkv", code=code)


def test_a_bad_matrix_is_named(factor, tmp_path):
    np.save("other.npy", np.ones((2, 96, 73), np.uint8))
    assert "other.npy, matrix 0 is 96 x 73" in factor("clip.mkv", "other.npy", code=1)
    damaged = bytearray((tmp_path / "clip.mkv").read_bytes())
    damaged[:400] = bytes(400)
    (tmp_path / "damaged.mkv").write_bytes(damaged)
    assert "damaged.mkv: it is damaged" in factor("clip.mkv", "damaged.mkv", code=1)


def test_a_frame_that_is_damaged_midway_stops_it(factor, tmp_path):
    path = write_video(tmp_path / "b.mkv", FRAMES, "mpeg4", "yuv420p")
    data = bytearray(path.read_bytes())
    start = data.index(b"\0\0\1\xb6", 2 * len(data) // 3)  # of a frame
    data[start + 12 : start + 60] = bytes(48)
    path.write_bytes(data)
    assert "is damaged" in factor("b.mkv", code=1)


@pytest.mark.parametrize("text", ["0", "-1", "nan", "inf", "x"])
def test_a_tolerance_must_be_positive(text, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["factor", "a.npy", "--rank=3", "--out=b.npz", f"--tolerance={text}"])
    assert "no number above zero" in capsys.readouterr().err


def test_centring_writes_the_means(factor):
    stack = 1e4 + np.random.default_rng(0).normal(size=(3, 40, 9)).astype(np.float32)
    np.save("stack.npy", stack)
    factor("stack.npy", "--center")
    with np.load("out.npz") as file:
        for a, *factors, mean in zip(
            stack, *(file[x] for x in ("u", "s", "vt", "mean")), strict=True
        ):
            np.testing.assert_allclose(mean, a.mean(axis=0, dtype=float), rtol=1e-7)
            centered = a - a.mean(axis=0, dtype=float)
            np.testing.assert_allclose(rebuild(factors), truncate(centered, 3), atol=1e-4)


def test_the_report_calls_the_excess_an_estimate_and_jobs_change_nothing(factor, route, tmp_path):
    text = factor("clip.mkv", "--jobs=1")
    alone = (tmp_path / "out.npz").read_bytes()
    assert "of the matrix's norm on average" in text
    assert "By an estimate" in text
    assert "at worst" not in text
    factor("clip.mkv", "--jobs=5")
    assert (tmp_path / "out.npz").read_bytes() == alone
