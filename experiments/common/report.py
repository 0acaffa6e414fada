"""What the experiments and the benchmark share: messages, one-line errors and results.json."""

import importlib.metadata
import json
import os
import platform
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
from absl import app, logging

from lsketch.core.extras import MissingExtraError
from lsketch.core.text import printable
from lsketch.io.writing.atomic import atomic_write

_PACKAGES = ("lsketch", "jax", "jaxlib", "optax", "numpy", "scipy", "scikit-learn")


def run_program(body: Callable[[], object]) -> None:
    """Parses the flags and runs `body`. A user's mistake ends in one line, not a traceback."""

    def main(arguments: Sequence[str]) -> None:
        if len(arguments) > 1:
            raise app.UsageError(f"Unexpected arguments {arguments[1:]}: write --flag=value.")
        logging.set_verbosity(logging.WARNING)  # or JAX reports each backend that is absent
        try:
            body()
        except (ValueError, OSError, FloatingPointError, MissingExtraError) as error:
            sys.exit(f"Error: {printable(str(error))}")

    app.run(main)


def announce(message: str) -> None:
    """Prints a note on standard error, so that standard output holds only results."""
    print(printable(message), file=sys.stderr, flush=True)


def environment() -> dict[str, dict]:
    """The versions of Python and the main packages, and a description of the machine."""
    versions = {package: importlib.metadata.version(package) for package in _PACKAGES}
    return {
        "versions": {"python": platform.python_version(), **versions},
        "machine": {
            "architecture": platform.machine(),
            "cores": os.cpu_count(),
            "backend": jax.default_backend(),
        },
    }


def write_results(path: Path, results: dict[str, Any]) -> None:
    """Writes `results` as JSON, together with the versions and the machine that made them."""
    write_json(path, results | environment())


def write_json(path: Path, record: Any) -> None:
    """Writes `record` as JSON, atomically. NaN or infinity in it raises a ValueError."""
    write_text(path, json.dumps(record, indent=2, allow_nan=False) + "\n")


def write_text(path: Path, text: str) -> None:
    """Writes `text` in UTF-8, atomically: an interrupted write leaves no partial file."""
    with atomic_write(path) as file:
        file.write(text.encode())
