"""The reference is generated from the docstrings, so they must be whole, and their examples run."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import lsketch

PACKAGES = ["sketches", "metrics", "solvers", "learn", "adaptive", "stream", "columns"]
PACKAGES += ["distributed", "io", "estimators", "nn", "decomposition"]
MODULES = [importlib.import_module(f"lsketch.{package}") for package in PACKAGES]
PUBLIC = {f"{m.__name__}.{name}": getattr(m, name) for m in MODULES for name in m.__all__}
PUBLIC["lsketch.configuration.show_config"] = lsketch.show_config
FUNCTIONS = {name: x for name, x in PUBLIC.items() if not inspect.isclass(x)}
WITH_EXAMPLES = [name for name, x in PUBLIC.items() if ">>>" in x.__doc__]


def test_the_reference_lists_every_public_name():
    pages = (Path(__file__).parents[1] / "docs" / "reference").glob("*.md")
    listed = re.findall(r"^::: (\S+)", "".join(page.read_text() for page in pages), re.MULTILINE)
    assert sorted(listed) == sorted(PUBLIC)
    assert all(getattr(lsketch, name) in PUBLIC.values() for name in lsketch.__all__)


def test_every_function_describes_each_argument():
    missing = [
        f"{name}({argument})"
        for name, function in FUNCTIONS.items()
        for argument in inspect.signature(function).parameters
        if not re.search(rf"^ +\**{argument}:", function.__doc__, re.MULTILINE)
    ]
    assert missing == []


def test_a_numbered_result_comes_with_a_link_to_its_paper():
    numbered = r"(Theorem|Lemma|Algorithm|[Aa]ppendix) [A-Z0-9]"
    cited = {name: x.__doc__ for name, x in PUBLIC.items() if re.search(numbered, x.__doc__)}
    assert len(cited) > 20
    assert [name for name, text in cited.items() if "](https://" not in text] == []


def test_the_front_door_has_examples():
    front = {name: getattr(lsketch, name) for name in lsketch.__all__}
    without = [n for n, x in front.items() if not inspect.isclass(x) and ">>>" not in x.__doc__]
    assert without == ["l1_ball", "nuclear_ball"]  # the example of `ihs` shows a constraint


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_an_example_runs(name, key, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"jax": jax, "np": np, "lsketch": lsketch, "key": key}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0
