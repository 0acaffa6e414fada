"""A program or a file from any release still works. `released/record.py` records a release."""

import inspect
import json
from pathlib import Path

import numpy as np
import pytest

import lsketch
from lsketch import stream
from tests.released.record import interface, public_names, result_of

pytestmark = pytest.mark.quick

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("released/*/interface.json"))
FILES = [path for release in RELEASES for path in sorted(release.glob("files/*.npz"))]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_names_signatures_flags_and_config_keys_stay(release):
    promised, today = json.loads((release / "interface.json").read_text()), interface()
    assert promised.keys() - today.keys() == set()
    changed = {name: facts.items() - today[name].items() for name, facts in promised.items()}
    assert {name: facts for name, facts in changed.items() if facts} == {}

    newly_required = [
        f"{name}({parameter.name})"
        for name, thing in public_names()
        for parameter in inspect.signature(thing).parameters.values()
        if name in promised and parameter.name not in promised[name]
        if parameter.default is parameter.empty
    ]
    assert newly_required == []


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parents[1].name}-{path.stem}")
def test_a_saved_file_opens_whole_and_gives_the_same_result(path, tmp_path):
    with np.load(path.parents[1] / "results.npz") as results:
        a, expected = results["a"], results[path.stem]
    saved = lsketch.load(path)
    np.testing.assert_allclose(result_of(saved, a), expected, rtol=1e-4, atol=1e-4)

    lsketch.save(tmp_path / "again.npz", saved)
    with np.load(path) as old, np.load(tmp_path / "again.npz") as new:
        for name in old.files:
            np.testing.assert_array_equal(new[name], old[name])


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_a_saved_stream_goes_on(release):
    with np.load(release / "results.npz") as results:
        a = results["a"]
    state = stream.update(lsketch.load(release / "files" / "stream_lazy_fd.npz"), a)
    b = np.asarray(stream.read(state))
    assert np.linalg.norm(2 * a.T @ a - b.T @ b, 2) <= stream.error_bound(state)
