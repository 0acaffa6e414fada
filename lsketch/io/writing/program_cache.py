"""Traced programs, kept beside JAX's compiled ones.

JAX finds compiled code by its traced form, so each run would still trace it, for about a second.
"""

import contextlib
import functools
import hashlib
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from lsketch.core.compiling import jit_side_by_side
from lsketch.io.writing.atomic import atomic_write


def jit_from_disk(function: Callable) -> Callable:
    """`jit_side_by_side`, for a function that returns only arrays, lists and tuples."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    if not (folder and jax.config.values["jax_enable_compilation_cache"] and Path(folder).is_dir()):
        return jit_side_by_side(function)

    @functools.cache
    def program(static: Any, structure: Any, shapes: tuple) -> Callable:
        about = function.__qualname__, static, structure, shapes, _versions()
        path = Path(folder) / f"traced-{hashlib.sha256(repr(about).encode()).hexdigest()}"

        def flat(*leaves: Any) -> Any:
            return function(static, *structure.unflatten(leaves))

        exported = _read(path)
        if exported is None:
            exported = jax.export.export(jax.jit(flat))(*shapes)
            _write(path, exported)
        jitted: Any = jit_side_by_side(lambda _, *leaves: exported.call(*leaves))
        return jitted.lower(None, *shapes).compile()

    def run(static: Any, *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple(jax.ShapeDtypeStruct(np.shape(leaf), leaf.dtype) for leaf in leaves)
        return program(static, structure, shapes)(*leaves)

    return run


def _versions() -> tuple:
    """All else that a trace depends on. Any change to a source file of lsketch counts."""
    sources = sorted(Path(__file__).parents[2].rglob("*.py"))
    checksums = [zlib.crc32(path.read_bytes()) for path in sources]
    return jax.__version__, jax.default_backend(), jax.enable_x64.value, checksums


def _read(path: Path) -> jax.export.Exported | None:
    """None if the file is absent or damaged."""
    try:
        return jax.export.deserialize(bytearray(zlib.decompress(path.read_bytes())))
    except (OSError, zlib.error):
        return None


def _write(path: Path, exported: jax.export.Exported) -> None:
    with contextlib.suppress(OSError), atomic_write(path) as file:  # a cache need not succeed
        file.write(zlib.compress(exported.serialize()))
