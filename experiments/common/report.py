"""What every experiment leaves behind: a table on the terminal, a JSON file and pictures."""

import importlib.metadata
import json
import os
import platform
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from absl import app, flags, logging
from ml_collections import ConfigDict, config_flags

from lsketch.core.extras import MissingExtraError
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
        except (ValueError, OSError, MissingExtraError) as error:
            sys.exit(f"Error: {error}")

    app.run(main)


def run_experiment(run: Callable[[ConfigDict, Path], object]) -> None:
    """`run_program` for `run(config, workdir)`, with the flags --config and --workdir."""
    config = config_flags.DEFINE_config_file("config", None, "A file in configs/.")
    workdir = flags.DEFINE_string("workdir", None, "Where to write; results/CONFIG by default.")
    flags.mark_flag_as_required("config")

    def body() -> None:
        name = Path(config_flags.get_config_filename(flags.FLAGS["config"])).stem
        run(config.value, Path(workdir.value or f"results/{name}"))

    run_program(body)


def announce(message: str) -> None:
    """Says what is running, on standard error, so that standard output holds only results."""
    print(message, file=sys.stderr, flush=True)


def write_results(path: Path, results: dict[str, Any]) -> None:
    """Writes `results` as JSON, together with the versions and the machine that made them."""
    versions = {package: importlib.metadata.version(package) for package in _PACKAGES}
    record = {
        **results,
        "versions": {"python": platform.python_version(), **versions},
        "machine": {
            "architecture": platform.machine(),
            "cores": os.cpu_count(),
            "backend": jax.default_backend(),
        },
    }
    with atomic_write(path) as file:
        file.write(json.dumps(record, indent=2, allow_nan=False).encode() + b"\n")


def mean_and_spread(values: Sequence[float], digits: int = 4) -> str:
    """The mean, and the standard deviation if there are several values."""
    spread = f" ± {np.std(values, ddof=1):.{digits}f}" if len(values) > 1 else ""
    return f"{np.mean(values):.{digits}f}{spread}"
