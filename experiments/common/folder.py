"""A run's output folder, which holds the results of one config and admits one run at a time."""

import contextlib
import json
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from experiments.common.report import announce, write_json

_INDEX = ".run.json"  # holds the hash of the latest run, and the names of the files it wrote
# The pictures of the releases that wrote no index.
_PICTURES_WITHOUT_INDEX = (
    *("error_vs_time", "error_vs_size", "rebuilt", "positions"),
    *("convergence", "errors", "certified_vs_observed"),
)


class Folder:
    """Hands out the paths of a run's results, and lists them in the folder's index.

    If the index is that of another run, that run's results first move to `earlier/`. A file that no
    run wrote is never touched.

    Args:
        path: The folder.
        run: A hash of the run's config, data and code.
        inputs: The files that the run reads, which must be neither replaced nor moved.
    """

    def __init__(self, path: Path, run: str, inputs: Sequence[Path]) -> None:
        self._path = path
        self._run = run
        self._inputs = {file.resolve() for file in inputs}
        last_run, self._names = self._read_index()
        for name in ("results.json", "table.csv", "times.csv", *self._names):
            self._check_is_no_input(name)
        if last_run != run:
            self._set_aside(last_run)
        self._write_index()

    def file(self, name: str) -> Path:
        """The path to write the result `name` to.

        The name enters the index first, so that a killed run leaves no unlisted file.
        """
        self._check_is_no_input(name)
        path = self._path / name
        if name not in self._names:
            if path.exists():
                raise FileExistsError(
                    f"{path} was not written by a run, and would be replaced: move it, or name "
                    "another --workdir. The trials are saved."
                )
            self._names.append(name)
            self._write_index()
        return path

    def _check_is_no_input(self, name: str) -> None:
        if (self._path / name).resolve() in self._inputs:
            raise FileExistsError(
                f"{self._path / name} is an input, and the run would replace or move it: name "
                "another --workdir."
            )

    def _read_index(self) -> tuple[str, list[str]]:
        """The hash of the last run in this folder, and the names of its files."""
        try:
            index = json.loads((self._path / _INDEX).read_bytes())
            run, names = index["run"], index["files"]
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            run, names = "unlisted", self._files_without_index()
        return Path(run).name, [name for name in names if name == Path(name).name]

    def _files_without_index(self) -> list[str]:
        """The files of a release that kept no index, as far as its results.json tells."""
        try:
            methods = json.loads((self._path / "results.json").read_bytes())["config"]["methods"]
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return []
        pictures = [f"{name}.png" for name in _PICTURES_WITHOUT_INDEX]
        return ["results.json", *pictures, *(f"{method}.npz" for method in methods)]

    def _set_aside(self, last_run: str) -> None:
        present = [name for name in self._names if (self._path / name).exists()]
        if present:
            earlier = self._path / "earlier" / last_run
            earlier.mkdir(parents=True, exist_ok=True)
            for name in present:
                (self._path / name).replace(earlier / name)
            announce(f"The config, data or code has changed: the last results are now in {earlier}")
        self._names = []

    def _write_index(self) -> None:
        write_json(self._path / _INDEX, {"run": self._run, "files": self._names})


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Makes the folder, and keeps other runs out of it. The lock ends with the process."""
    path.mkdir(parents=True, exist_ok=True)
    with (path / ".lock").open("w") as file:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise OSError(
                    f"Another run is writing to {path}: wait for it, or name another --workdir."
                ) from None
            except OSError:  # some network file systems have no locks
                announce(f"Cannot lock {path}: start no other run in it")
        yield
