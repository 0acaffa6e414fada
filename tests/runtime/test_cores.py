"""The count of cores, under the limits of a made-up machine."""

import os
import sys

import pytest

from lsketch.runtime import threads
from lsketch.runtime.threads import cores, using_cores

V1, V2 = "cgroup cgroup rw,cpu,cpuacct", "cgroup2 cgroup2 rw"


@pytest.fixture(autouse=True)
def _seven_cores(tmp_path, monkeypatch):
    monkeypatch.setattr(threads, "_PROCESS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(7)), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    threads.cpu_limit.cache_clear()
    yield
    threads.cpu_limit.cache_clear()


def mount(folder, kind, groups, files, root="/"):
    point = str(folder / "c groups").replace(" ", r"\040")
    (folder / "mountinfo").write_text(f"30 20 0:26 {root} {point} rw shared:4 - {kind}\n")
    (folder / "cgroup").write_text(groups)
    for name, text in files.items():
        path = folder / "c groups" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{text}\n")


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"a/b/cpu.max": "200000 100000"}, 2),
        ({"a/b/cpu.max": "200001 100000"}, 3),
        ({"a/b/cpu.max": "1000 100000"}, 1),
        ({"a/b/cpu.max": "900 100"}, 7),
        ({"a/b/cpu.max": "max 100", "a/cpu.max": "300 100", "cpu.max": "400 100"}, 3),
        ({"a/b/cpu.max": "500 100", "cpu.max": "400 100"}, 4),
        ({"a/other/cpu.max": "100 100", "../cpu.max": "100 100"}, 7),
        ({"a/b/cpu.max": "100 0", "a/cpu.max": "nonsense", "cpu.max": ""}, 7),
    ],
)
def test_the_quota_of_version_2(tmp_path, files, expected):
    mount(tmp_path, V2, "0::/a/b\n", files)
    assert cores() == expected


@pytest.mark.parametrize(
    ("kind", "root", "folder", "quota", "expected"),
    [
        (V1, "/", "docker/1", 250, 3),
        (V1, "/", "docker", 250, 3),
        (V1, "/docker/1", ".", 250, 3),
        (V1, "/docker/2", ".", 250, 7),
        (V1, "/", "other", 250, 7),
        (V1, "/", "docker/1", -1, 7),
        ("cgroup cgroup rw,cpuset", "/", "docker/1", 250, 7),
    ],
)
def test_the_quota_of_version_1(tmp_path, kind, root, folder, quota, expected):
    files = {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": 100}
    mount(tmp_path, kind, "3:cpuset:/other\n2:cpu,cpuacct:/docker/1\n0::/\n", files, root)
    assert cores() == expected


@pytest.mark.parametrize(
    ("value", "expected"),
    [("3", 3), (" 4, 2", 4), ("64", 7), ("", 7), ("0", 7), ("-2", 7), ("2.5", 7), ("all", 7)],
)
def test_omp_num_threads(monkeypatch, value, expected):
    monkeypatch.setenv("OMP_NUM_THREADS", value)
    assert cores() == expected


@pytest.mark.parametrize(("at_start", "expected"), [("A=1\0", 7), ("OMP_NUM_THREADS=1\0A=1\0", 1)])
def test_dask_limits_its_workers_but_not_their_caller(tmp_path, monkeypatch, at_start, expected):
    monkeypatch.setitem(sys.modules, "distributed", sys)
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    (tmp_path / "environ").write_text(at_start)
    assert cores() == expected


def test_the_least_limit_is_read_once_and_yields_to_a_choice(tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    mount(tmp_path, V2, "0::/\n", {"cpu.max": "200 100"})
    assert cores() == 2
    mount(tmp_path, V2, "0::/\n", {"cpu.max": "100 100"})
    assert cores() == 2
    with using_cores(12):
        assert cores() == 12
