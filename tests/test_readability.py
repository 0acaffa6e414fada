"""That a reader can find the algorithms, and can trust the names and annotations around them."""

import ast
import collections
import re
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lsketch
from lsketch.backend import arrays, on_jax, on_numpy
from tests import shapes

pytestmark = pytest.mark.quick

LIBRARY = Path(lsketch.__file__).parent
TREES = {path: ast.parse(path.read_text()) for path in LIBRARY.rglob("*.py")}


def functions_run_by(call):
    """The library's files and functions that a call runs when it has to compile."""
    call()  # Imports run code too.
    jax.clear_caches()
    seen = set()

    def note(frame, event, _):
        if event == "call" and frame.f_code.co_filename.startswith(str(LIBRARY)):
            seen.add((frame.f_code.co_filename, frame.f_code.co_name))

    sys.setprofile(note)
    try:
        call()
    finally:
        sys.setprofile(None)
    return seen


@pytest.mark.parametrize("form", [jnp.asarray, np.float32, np.float64, np.uint8])
def test_low_rank_runs_algorithm_1_and_few_files(key, form):
    a = form(np.random.default_rng(0).integers(200, size=(60, 40)).astype(np.float32))
    sketch = lsketch.count_sketch(key, 10, 60)
    seen = functions_run_by(lambda: lsketch.low_rank(sketch, a, rank=3))
    assert "sketch_and_project" in {name for _, name in seen}
    if form is jnp.asarray:
        assert len({file for file, _ in seen}) <= 14


def test_no_two_classes_share_a_name():
    nodes = (node for tree in TREES.values() for node in ast.walk(tree))
    names = collections.Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_the_papers_page_links_functions_that_exist():
    page = (LIBRARY.parent / "docs/explanation/papers.md").read_text()
    links = re.findall(r"\[`(\w+)`\]\(\.\./\.\./lsketch/([\w/]+\.py)\)", page)
    assert len(links) > 30
    for name, path in links:
        assert name in {getattr(node, "name", None) for node in TREES[LIBRARY / path].body}


@pytest.mark.parametrize("backend", [on_numpy, on_jax])
def test_each_backend_has_all_the_protocols_names(backend):
    names = {"xp"} | {name for name in vars(arrays.Backend) if not name.startswith("_")}
    assert len(names) > 10
    assert names <= vars(backend).keys()


@pytest.mark.parametrize(
    ("call", "annotation"),
    [
        (lambda: arrays.noise_level(np.ones((3, 2))), "s is not"),  # it has two axes
        (lambda: arrays.ratio(np.complex64(1), np.float32(2)), "x is not"),  # it is not real
    ],
)
def test_a_wrong_annotation_is_noticed(call, annotation):
    call()
    found = list(shapes.violations)
    shapes.violations.clear()
    assert any(annotation in text for text in found)
