"""The `lsketch` command.

`main` parses the arguments, imports the module that is named after the subcommand, and prints the
`Printout` that the module's `run` returns. Importing so late keeps JAX and NumPy out of `--help`.
"""

import contextlib
import gc
import importlib
import json
import logging
import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

from lsketch.cli.arguments import build_parser
from lsketch.core.extras import MissingExtraError
from lsketch.core.text import printable
from lsketch.runtime.shortages import is_out_of_memory
from lsketch.runtime.signals import end_on_signals

_CACHE_VARIABLE = "JAX_COMPILATION_CACHE_DIR"
_OBJECTS_BETWEEN_COLLECTIONS = 200_000
_DAMAGED_PROGRAM = re.compile(r"Error reading persistent compilation cache entry for '([^']+)'")
_ROUNDING_WARNING = "The data was rounded"  # the start of every warning of rounding to float32
# A shell reports an end by a signal as 128 plus the signal's number.
_EXIT_INTERRUPTED = 130
_EXIT_BROKEN_PIPE = 141


def run() -> None:
    """The script's entry point: `main`, with settings that affect the whole process."""
    _open_closed_streams()
    end_on_signals()
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    # Importing JAX makes many lasting objects. Searching them for garbage, and taking them apart
    # at the end, would add half a second.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    code = main(sys.argv[1:], keep_compiled=True)
    gc.freeze()
    sys.exit(code)


def main(argv: Sequence[str], *, keep_compiled: bool = False) -> int:
    """Runs one command, prints its report, and returns the exit code.

    With `keep_compiled`, JAX keeps its compiled programs on disk for later runs.
    """
    arguments = build_parser().parse_args(argv)
    try:
        uses_jax = arguments.command not in ("factor", "pca", "project", "rebuild")
        if keep_compiled and uses_jax:
            _keep_compiled_code()
        command = importlib.import_module(f"lsketch.cli.{arguments.command}")
        with contextlib.ExitStack() as stack:
            stack.enter_context(_warning_in_one_line())
            if uses_jax:
                jax = importlib.import_module("jax")
                stack.enter_context(jax.enable_x64(arguments.float64 or jax.enable_x64.value))
            report = command.run(arguments)
        return _print(json.dumps(report.facts, allow_nan=False) if arguments.json else report.text)
    except KeyboardInterrupt:
        return _fail("interrupted.", _EXIT_INTERRUPTED)
    except BrokenPipeError:
        return _EXIT_BROKEN_PIPE
    except Exception as error:
        if is_out_of_memory(error):
            return _fail("out of memory: take fewer or smaller matrices, or lower --max-bytes.")
        if isinstance(error, OSError):
            return _fail(f"{error.filename}: {error.strerror}." if error.filename else str(error))
        if isinstance(error, ValueError | FloatingPointError | MissingExtraError):
            return _fail(with_flags(error))
        raise


def _print(text: str) -> int:
    """Prints the report, and returns the exit code."""
    try:
        print(text, flush=True)
    except OSError as error:
        # Python flushes standard output at exit, which would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            return _EXIT_BROKEN_PIPE
        return _fail(f"the work is done, but its report cannot be printed: {error.strerror}.")
    return 0


def _open_closed_streams() -> None:
    """Points closed standard streams at the null device, lest a result file take their place."""
    for name in ("stdin", "stdout", "stderr"):
        if getattr(sys, name) is None:  # The system hands out the lowest free descriptor.
            setattr(
                sys,
                name,
                os.fdopen(os.open(os.devnull, os.O_RDWR), "r" if name == "stdin" else "w"),
            )


def warn(text: str) -> None:
    """Logs a warning beside the readers' notes, with control characters made harmless."""
    logging.getLogger("lsketch").warning("lsketch: warning: %s", printable(text))


@contextlib.contextmanager
def _warning_in_one_line() -> Iterator[None]:
    """Logs each distinct warning once, without Python's file name and line number."""
    seen: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        text = with_flags(message)
        if (damaged := _DAMAGED_PROGRAM.match(text)) and _drop_from_cache(damaged[1]):
            return
        # All warnings of rounding have one cause and one fix, so the first stands for the others.
        topic = _ROUNDING_WARNING if text.startswith(_ROUNDING_WARNING) else text
        if topic not in seen:
            seen.add(topic)
            warn(text)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _ROUNDING_WARNING)
        warnings.filterwarnings("always", _DAMAGED_PROGRAM.pattern)
        warnings.showwarning = show
        yield


def with_flags(message: object) -> str:
    """A message of the library, with the command's flags in place of Python's options."""
    return (
        str(message)
        .replace("pass float64 data with jax_enable_x64 on", "pass --float64")
        .replace("with jax_enable_x64 on", "with --float64")
        .replace("standardize=True", "--standardize")
        .replace("sparse_weight=", "--sparse-weight=")
        .replace("pass center=True, or for ratings center='both'", "leave --no-center out")
    )


def _fail(cause: str, code: int = 1) -> int:
    print(f"lsketch: error: {printable(cause)}", file=sys.stderr)
    return code


def _keep_compiled_code() -> None:
    """Points JAX, before it is imported, at a cache on disk, unless the user has set one."""
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if _CACHE_VARIABLE in os.environ:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "lsketch"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # with no home folder, each run compiles for itself
        return
    if os.access(folder, os.W_OK):
        os.environ[_CACHE_VARIABLE] = str(folder)


def _drop_from_cache(program: str) -> bool:
    """Deletes a compiled program's entries from the cache, and returns whether there were any.

    JAX never overwrites a damaged entry. Its warning gives only the program's name, so the
    program's sound entries, for other shapes, are deleted too.
    """
    try:
        entries = Path(os.environ[_CACHE_VARIABLE]).iterdir()
        damaged = [path for path in entries if path.name.startswith(f"{program}-")]
        for path in damaged:
            path.unlink(missing_ok=True)
    except (KeyError, OSError):
        return False
    return bool(damaged)
