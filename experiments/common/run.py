"""One run of a program: it saves each trial as it ends, and writes the tables and results.json."""

import contextlib
import copy
import dataclasses
import functools
import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

import lsketch
from experiments.common import own, provenance
from experiments.common.data import files_of, name_of
from experiments.common.folder import Folder, locked
from experiments.common.help import MEASURES
from experiments.common.metrics import Metrics
from experiments.common.report import announce, environment, write_json, write_results, write_text
from experiments.common.sweep import Cell, Point, column_of, describe
from experiments.common.tables import Table, papers_table
from lsketch.core.text import printable
from lsketch.io.writing.atomic import atomic_write
from lsketch.io.writing.figures import save_figure

# These config fields choose which trials run, so they are left out of the trials' folder name.
_CHOICES = ("sweep", "sweep_over", "methods", "metrics", "trials", "timing")
_LONGEST_NAME = 100  # characters in the readable part of a trial's file name


@dataclasses.dataclass(frozen=True)
class Launch:
    """How a run was started."""

    command: str | None = None
    """The command line, or None for a call from Python."""
    replayed: Mapping[str, Any] | None = None
    """The results.json that is being replayed."""


def with_plain_values(config: ConfigDict) -> ConfigDict:
    """A copy of the config with Python's numbers and tuples in place of NumPy's, as JSON needs."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        return tuple(map(plain, value)) if isinstance(value, tuple | list | range) else value

    copied = copy.deepcopy(config)
    with copied.unlocked():
        for name, value in config.items():
            if value is not None:
                del copied[name]
                copied[name] = (
                    with_plain_values(value) if isinstance(value, ConfigDict) else plain(value)
                )
    return copied


@contextlib.contextmanager
def open_run(
    program: str, config: ConfigDict, workdir: Path, matrices: Iterable, launch: Launch | None
) -> Iterator["Run"]:
    """Yields the `Run` of a config, and locks `workdir` meanwhile.

    `matrices` are all of the run's data. They are only hashed, to tell which saved trials apply.
    """
    launch, workdir = launch or Launch(), workdir.expanduser()
    record = {
        "program": program,
        "name": name_of(config.data),
        "command": launch.command,
        **provenance.commit(),
        "code_hash": provenance.hash_of_code(),
        "data_hash": provenance.hash_of_matrices(matrices),
        "method_hashes": own.hashes_of(own.named_in(config)),
        "config": config.to_dict(),
    }
    record["config"]["data"]["name"] = record["name"]
    if launch.replayed:
        _check_replay(launch.replayed, record)
    with locked(workdir):
        yield Run(config, workdir, record)


def _check_replay(recorded: Mapping[str, Any], current: Mapping[str, Any]) -> None:
    """Compares a replay's record with the recorded run's.

    A data file with another hash is refused. Changed code or built-in data gets a warning.
    """
    path = current["config"]["data"]["path"]
    if recorded.get("data_hash", current["data_hash"]) != current["data_hash"]:
        if path:
            raise ValueError(
                f"The data in {path} is not that of the recorded run: its hash differs. Pass the "
                "original as --config.data.path, or start a new run with --config."
            )
        announce("Warning: the data, as generated or decoded here, differs from the recorded run's")
    if recorded.get("code_hash") != current["code_hash"]:
        commit = recorded.get("commit")
        announce(f"Warning: the code differs from the recorded run's (commit {commit})")
    for method, digest in recorded.get("method_hashes", {}).items():
        if current["method_hashes"].get(method, digest) != digest:
            announce(f"Warning: the file of {method} has changed since the recorded run")


class Run:
    """The trials and the results of one config.

    A trial measures one method at one point of the sweep, with one seed. Trials are saved in a
    folder named after a hash of the config, data, code and versions, so a run finds only trials
    that it can use.

    Attributes:
        folder: Hands out the paths of the results.
        metrics: The user's own measures.
    """

    def __init__(self, config: ConfigDict, workdir: Path, record: dict[str, Any]) -> None:
        self._workdir = workdir
        self._record = record
        self.metrics = Metrics(config)
        self._labels: list[str] = ["method"]  # the table's first columns, which identify a row
        setting = {name: record[name] for name in ("program", "code_hash", "data_hash")} | {
            "config": {k: value for k, value in record["config"].items() if k not in _CHOICES},
            "versions": environment()["versions"],
            "backend": [jax.default_backend(), jax.enable_x64.value],
        }
        inputs = [*files_of(config.data), *own.files_of(own.named_in(config))]
        if "shift" in config:
            inputs += files_of(config.shift)
        whole = provenance.short_hash([setting, record["config"], record["method_hashes"]])
        self.folder = Folder(workdir, whole, inputs)
        self._trials = workdir / "trials" / provenance.short_hash(setting)
        self._trials.mkdir(parents=True, exist_ok=True)
        for half_written in self._trials.glob(".lsketch-*.tmp"):
            half_written.unlink()

    def saved(self, label: Mapping[str, Any], compute: Callable[[], dict]) -> dict:
        """The result of `compute`, which is called only if no result is saved under `label`.

        The result's entry "sketch" goes to a file of its own, and is replaced by that file's name.
        """
        path = self._trials / f"{self._file_name(label)}.json"
        if (kept := self._read(path)) is not None:
            return kept
        result = compute()
        if not isinstance(result.get("sketch", ""), str):
            result["sketch"] = self._save_sketch(path, result["sketch"])
        try:
            write_json(path, {"label": label, "result": result})
        except ValueError:
            raise ValueError(
                f"The result of {describe(dict(label))} is NaN or infinite: check that method, "
                "and that the data is finite and not all zero."
            ) from None
        return json.loads(json.dumps(result))  # just as a resumed run will read it

    def _file_name(self, label: Mapping[str, Any]) -> str:
        """A trial's file name: the label in words, and a hash of it and of any user's file."""
        loss = label.get("learn.loss", self._record["config"].get("learn", {}).get("loss"))
        sources = [*label.get("methods", [label.get("method")]), loss, *label.get("metrics", ())]
        digests = [self._record["method_hashes"].get(source) for source in sources]
        words = [
            str(value) if name in ("method", "part") else f"{column_of(name)}{value}"
            for name, value in label.items()
            if value is not None and name not in ("methods", "metrics")
        ]
        readable = re.sub(r"[^A-Za-z0-9_+-]+", "_", "-".join(words)).lstrip("-")[-_LONGEST_NAME:]
        return f"{readable}-{provenance.short_hash([label, digests])}"

    def _read(self, path: Path) -> dict | None:
        """A trial's saved result, or None if its file or its sketch's is absent or damaged."""
        try:
            result = json.loads(path.read_bytes())["result"]
            if "sketch" in result:
                sketch = self._workdir / result["sketch"]
                np.load(sketch) if sketch.suffix == ".npy" else lsketch.load(sketch)
        except (FileNotFoundError, EOFError, ValueError, KeyError, TypeError):
            return None
        return result

    def _save_sketch(self, trial: Path, sketch: Any) -> str:
        if isinstance(sketch, np.ndarray):
            path = trial.with_suffix(".npy")
            with atomic_write(path) as file:
                np.save(file, sketch)
        else:
            path = trial.with_suffix(".npz")
            lsketch.save(path, sketch)
        return path.relative_to(self._workdir).as_posix()

    def sketch(self, trial: Mapping[str, Any]) -> Any:
        """The sketch that a trial saved."""
        return lsketch.load(self._workdir / trial["sketch"])

    def measure(
        self, cells: Sequence[Cell], trial: Callable[[str, Point, int], dict], **label: Any
    ) -> None:
        """Fills each cell with `trial(method, point, seed)` for its seeds, or with saved trials.

        `label` holds any further values that a trial depends on. Trials of one size and seed run
        together, since they share the compressed training set.
        """
        order = [(cell, seed) for cell in cells for seed in cell.seeds]
        order.sort(key=lambda pair: (pair[0].point.get("size", 0), pair[1]))
        for cell in cells:
            self._labels += [name for name in cell.label() if name not in self._labels]
        if metrics := own.unlabelled(self._record["config"].get("metrics", ())):
            label["metrics"] = metrics
        computed = 0

        def compute(number: int, cell: Cell, seed: int) -> dict:
            nonlocal computed
            computed += 1
            where = f"{cell.name}, {describe(cell.point)}, seed {seed}"
            announce(f"Trial {number} of {len(order)}: {where}")
            return trial(cell.method, cell.point, seed)

        for number, (cell, seed) in enumerate(order, 1):
            name = {"method": cell.method, **cell.point, "seed": seed, **label}
            cell.trials.append(self.saved(name, functools.partial(compute, number, cell, seed)))
        if computed < len(order):
            announce(f"Took {len(order) - computed} of {len(order)} trials from {self._trials}")

    @property
    def settings(self) -> list[str]:
        """The columns that the points of the sweep fill."""
        return self._labels[1:]

    def keep_first_sketches(self, cells: Sequence[Cell]) -> None:
        """Copies each built-in method's first sketch to METHOD.npz, if there is just one point."""
        if all(cell.point == cells[0].point for cell in cells):
            for cell in cells:
                if not own.is_own(cell.method):
                    lsketch.save(
                        self.folder.file(f"{cell.method}.npz"), self.sketch(cell.trials[0])
                    )

    def figure(self, name: str, figure: Any, formats: Sequence[str] = ("png", "pdf")) -> None:
        """Writes a figure in each format."""
        for suffix in formats:
            save_figure(figure, self.folder.file(f"{name}.{suffix}"))

    def report(
        self,
        title: str,
        rows: list[dict],
        columns: Sequence[str],
        times: Sequence[str],
        *,
        compared: Sequence[str] | None = None,
        **more: Any,
    ) -> None:
        """Prints the table, and writes it and results.json.

        Args:
            title: The line above the printed table.
            rows: A dictionary for each row. results.json gets all of its entries.
            columns: The measured columns, for table.csv and .md. The user's measures follow them.
            times: The columns for times.csv, .md and .tex. They are kept apart so that table.csv is
                the same in every run.
            compared: Those of `columns` that table.tex compares, by default the first.
            **more: Further entries of results.json.
        """
        compared = [*(compared or columns[:1]), *self.metrics.names]
        # Columns before the compared ones tell apart the rows of one point, as a step does.
        settings = [*self.settings, *columns[: columns.index(compared[0])]]
        columns = [*columns, *self.metrics.names]
        print(f"\n{printable(title)}")
        print(Table(rows, [*self._labels, *columns, *times]).text())
        print(MEASURES[self._record["program"]])
        for name, chosen in (("table", columns), ("times", times)):
            if chosen:
                table = Table(rows, [*self._labels, *chosen])
                write_text(self.folder.file(f"{name}.csv"), table.csv())
                write_text(self.folder.file(f"{name}.md"), table.markdown())
                latex = (
                    table.latex()
                    if name == "times"
                    else papers_table(rows, settings, compared, self.metrics.rising)
                )
                write_text(self.folder.file(f"{name}.tex"), latex)
        write_results(self.folder.file("results.json"), self._record | {"rows": rows} | more)
        print(f"The results are in {printable(str(self._workdir))}")
