"""What the tests of the programs share."""

import contextlib
import csv
import importlib
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def config_of(name, **changes):
    config = importlib.import_module(f"configs.{name}").get_config()
    config.update_from_flattened_dict({key.replace("__", "."): v for key, v in changes.items()})
    return config


def read_table(workdir):
    with (workdir / "table.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@contextlib.contextmanager
def started(folder, *flags, program="lra"):
    with subprocess.Popen(
        [sys.executable, "-m", f"experiments.{program}", *flags],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def finish(folder, *flags, **program):
    with started(folder, *flags, **program) as process:
        out, err = process.communicate()
    return subprocess.CompletedProcess(flags, process.returncode, out, err)
