"""A user's own methods, losses and measures: `FILE.py:FUNCTION` or `MODULE:FUNCTION`.

A method may also be a saved sketch, `FILE.npz`. `LABEL=` in front gives it a name for the tables.
"""

import functools
import importlib
import importlib.util
import inspect
import re
import sys
import textwrap
import traceback
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import lsketch
from experiments.common import provenance
from lsketch.core.matrices import to_numpy
from lsketch.core.text import size_text
from lsketch.evaluate import left_sketch


def split_label(entry: Any) -> tuple[str, str]:
    """The label and the method of `LABEL=METHOD`. With no label, the method stands for both.

    Either may hold an equals sign, so the label ends at the first one that leaves a file's name.
    A number is no method: it belongs to a name such as a peer's "randomized_svd, n_iter=1".
    """
    if not isinstance(entry, str):
        raise ValueError(f"A method is named by text, such as 'mine.py:bands', not by {entry!r}.")
    method = entry
    while (
        "=" in method
        and not method.partition("=")[2].isdecimal()
        and not Path(re.sub(r":\w+(\+\w+)?$|\+\w+$", "", method)).expanduser().is_file()
    ):
        method = method.partition("=")[2]
    return entry.removesuffix(method).removesuffix("=").strip() or method.strip(), method.strip()


def unlabelled(entries: Iterable[str]) -> list[str]:
    """The methods without their labels."""
    return [split_label(entry)[1] for entry in entries]


def split_method(method: Any) -> tuple[str, str]:
    """The base and the step of `BASE+STEP`. A plus sign within a file's name starts no step."""
    _, method = split_label(method)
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
    labelled = dict(map(split_label, methods))
    if len(labelled) < len(set(map(split_label, methods))):
        raise ValueError("Two methods have the same label: give each its own.")
    for method in labelled.values():
        base, step = split_method(method)
        if is_own(method):
            load(base)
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
    names = [name for method in unlabelled(methods) for name in (method, split_method(method)[0])]
    return {name: provenance.hash_of_files(files_of([name])) for name in names if is_own(name)}


def named_in(config: Mapping[str, Any]) -> list[str]:
    """The methods, losses and measures that a config names, of which some may be a user's own."""
    losses = [config.get("learn", {}).get("loss")]
    if "learn.loss" in config["sweep_over"]:
        place = config["sweep_over"].index("learn.loss")
        losses += [x[place] if isinstance(x, tuple | list) else x for x in config["sweep"]]
    return [*config.get("methods", ()), *filter(None, losses), *config.get("metrics", ())]


def keywords_of(base: str, offered: Collection[str]) -> tuple[str, ...]:
    """The keywords that a user's function names; with `**options`, the `offered` ones too."""
    if base.endswith(".npz"):
        return ()
    parameters = list(inspect.signature(load(base)).parameters.values())
    named = [x.name for x in parameters if x.kind is x.KEYWORD_ONLY or x.default is not x.empty]
    takes_any = any(x.kind is x.VAR_KEYWORD for x in parameters)
    return tuple(x for x in [*named, *(offered if takes_any else ())] if x not in ("rank", "size"))


def call(base: str, *arguments: Any, **options: Any) -> Any:
    """The sketch in the file `base`, or what the function `base` returns for these arguments."""
    loaded = load(base)
    if base.endswith(".npz"):
        return loaded
    try:
        return loaded(*arguments, **options)
    except Exception as error:
        try:
            inspect.signature(loaded).bind(*arguments, **options)
        except TypeError:
            raise ValueError(
                f"{base} must take {len(arguments)} arguments"
                + (f" and the keywords {', '.join(options)}" if options else "")
                + f", as docs/guide/experiments.md shows: {error}."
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
        usual = "" if two_sided else f", such as a SparseSketch or an array of {size} x {height}"
        raise ValueError(
            f"{base} must give a {kind.__name__}{usual}, but gives {describe(result)}."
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


def describe(result: Any) -> str:
    """What a user's function has returned, in a few words."""
    if isinstance(result, np.ndarray | jnp.ndarray) and result.ndim:
        return f"an array of shape {result.shape}"
    return f"the {type(result).__name__} {textwrap.shorten(str(result), 60)}"


def check_saved(methods: Iterable[str], size: int, height: int, two_sided: bool = False) -> None:
    """Refuses a saved sketch of the wrong shape, before any long work."""
    for base, _ in map(split_method, methods):
        if base.endswith(".npz"):
            as_sketch(base, load(base), size, height, two_sided)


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
        raise FileNotFoundError(f"{base} names {source!r}, which is no file or module.")
    return path


def load(base: str) -> Any:
    """The function, or the saved sketch."""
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
    cause = str(error)
    if type(error).__name__.startswith(("Tracer", "Concretization")):
        cause = "it runs under jit, so use jax.numpy in place of NumPy, and no `if` on an array."
    return ValueError(f"{base} failed{where} with {type(error).__name__}: {cause}")
