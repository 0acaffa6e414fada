"""A user's own methods: `FILE.py:FUNCTION`, `MODULE:FUNCTION`, or a saved sketch, `FILE.npz`."""

import functools
import importlib
import importlib.util
import inspect
import re
import sys
import traceback
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import lsketch
from experiments.common import provenance
from lsketch.core.matrices import to_numpy
from lsketch.core.text import size_text
from lsketch.evaluate import left_sketch


def split_method(method: Any) -> tuple[str, str]:
    """The base and the step of `BASE+STEP`. A plus sign within a file's name starts no step."""
    if not isinstance(method, str):
        raise ValueError(f"A method is named by text, such as 'mine.py:bands', not by {method!r}.")
    match = re.fullmatch(r"(.+)\+(\w+)", method, re.DOTALL)
    return (match[1], match[2]) if match else (method, "")


def is_own(method: str) -> bool:
    """Whether the method is a user's function or saved sketch, and not a built-in one."""
    base, _ = split_method(method)
    return ":" in base or base.endswith(".npz")


def check_names(
    methods: Iterable[str], bases: Collection[str], steps: Collection[str] = ()
) -> None:
    """Refuses an unknown base or step, and a user's method that cannot be loaded."""
    if not methods:
        raise ValueError(f"methods is empty: name some of {', '.join(bases)}.")
    for method in methods:
        base, step = split_method(method)
        if is_own(method):
            _load(base)
        elif method in bases:
            continue
        elif base not in bases:
            raise ValueError(
                f"Unknown method {method!r}: choose from {', '.join(bases)}, or name your own as "
                "FILE.py:FUNCTION or FILE.npz."
            )
        if step and step not in steps:
            raise ValueError(
                f"Unknown step in {method!r}: here there is {', '.join(steps) or 'none'}."
            )


def files_of(methods: Iterable[str]) -> list[Path]:
    """The files that hold those of `methods` that are a user's own."""
    return [_file_of(split_method(method)[0]) for method in methods if is_own(method)]


def hashes_of(methods: Iterable[str]) -> dict[str, str]:
    """The hash of each user's method's file, under the method's name and under its base."""
    names = [name for method in methods for name in (method, split_method(method)[0])]
    return {name: provenance.hash_of_files(files_of([name])) for name in names if is_own(name)}


def call(base: str, *arguments: Any, **options: Any) -> Any:
    """The sketch in the file `base`, or what the function `base` returns for these arguments."""
    loaded = _load(base)
    if base.endswith(".npz"):
        return loaded
    try:
        return loaded(*arguments, **options)
    except Exception as error:
        try:
            inspect.signature(loaded).bind(*arguments, **options)
        except TypeError:
            raise ValueError(
                f"{base} must take a key, then {len(arguments) - 1} more for the data, and the "
                f"keywords {', '.join(options)}: {error}."
            ) from error
        raise _failure(base, error) from error


def as_sketch(base: str, result: Any, size: int, height: int, two_sided: bool = False) -> Any:
    """The result of a user's method as a sketch, checked to be finite and (size, height).

    Any other size would make the table's column `size` wrong.
    """
    if hasattr(result, "ndim") and not isinstance(result, lsketch.Sketch) and result.ndim == 2:
        result = lsketch.DenseSketch(jnp.asarray(to_numpy(result, f"The result of {base}"), float))
    kind = lsketch.TwoSidedSketch if two_sided else lsketch.Sketch
    if not isinstance(result, kind):
        raise ValueError(
            f"{base} must give a {kind.__name__}, but gives a {type(result).__name__}."
        )
    shape = left_sketch(result).shape
    if shape != (size, height):
        raise ValueError(
            f"{base} gives a sketch of {size_text(shape)}, but the size is {size} and the matrices "
            f"have {height} rows: change the size, or the sketch."
        )
    if not np.isfinite(left_sketch(result) @ np.ones((height, 1), np.float32)).all():
        raise ValueError(f"{base} gives a sketch with NaN or infinite values.")
    return result


def check_saved(methods: Iterable[str], size: int, height: int, two_sided: bool = False) -> None:
    """Refuses a saved sketch of the wrong shape, before any long work."""
    for base, _ in map(split_method, methods):
        if base.endswith(".npz"):
            as_sketch(base, _load(base), size, height, two_sided)


def _file_of(base: str) -> Path:
    source = base if base.endswith(".npz") else base.rpartition(":")[0]
    if source.endswith((".py", ".npz")):
        path = Path(source).expanduser()
    else:
        try:
            spec = importlib.util.find_spec(source)
        except (ImportError, ValueError):
            spec = None
        path = Path(spec.origin if spec and spec.origin else "")
    if not path.is_file():
        raise FileNotFoundError(f"The method {base} names {source!r}, which is no file or module.")
    return path


def _load(base: str) -> Any:
    path = _file_of(base)
    if base.endswith(".npz"):
        return lsketch.load(path)
    source, _, name = base.rpartition(":")
    try:
        if source.endswith(".py"):
            module = _run_file(path.resolve(), path.read_bytes())
        else:
            module = importlib.import_module(source)
    except Exception as error:
        raise _failure(base, error) from error
    function: Callable | None = getattr(module, name, None)
    if not callable(function):
        raise ValueError(f"{source} has no function {name!r}.")
    return function


@functools.cache  # the text is an argument, so that an edited file runs again
def _run_file(path: Path, text: bytes) -> Any:
    spec = importlib.util.spec_from_file_location(f"_own_{provenance.short_hash(str(path))}", path)
    assert spec is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # like a script, it may import the files beside it
    exec(compile(text, path, "exec"), vars(module))
    return module


def _failure(base: str, error: Exception) -> ValueError:
    """An error that names the failing line of the user's file, since no traceback is shown."""
    path = _file_of(base).resolve()
    stack = traceback.extract_tb(error.__traceback__)
    lines = [entry.lineno for entry in stack if Path(entry.filename).resolve() == path]
    where = f" in line {lines[-1]}" if lines else ""
    return ValueError(f"{base} failed{where} with {type(error).__name__}: {error}")
