"""The `lsketch` command. Nothing here imports JAX until the arguments have been parsed."""

import contextlib
import gc
import importlib
import json
import logging
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

from lsketch.cli.arguments import build_parser
from lsketch.core.extras import MissingExtraError
from lsketch.core.parallel.signals import STOP_SIGNALS
from lsketch.core.text import printable

_CACHE_VARIABLE = "JAX_COMPILATION_CACHE_DIR"
_OBJECTS_BETWEEN_COLLECTIONS = 200_000
_ROUNDING_WARNING = "The data was rounded"
# As a shell reports them: 128 plus the number of the signal.
_EXIT_INTERRUPTED = 130
_EXIT_BROKEN_PIPE = 141


def run() -> None:
    """The entry point: it owns the process, so it may set signal handlers and JAX's cache."""
    for number in STOP_SIGNALS:  # leave as after Ctrl-C, so that no temporary file stays
        if signal.getsignal(number) is signal.SIG_DFL:
            signal.signal(number, signal.default_int_handler)
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    # Importing JAX makes many lasting objects. Searching them for garbage, and taking them apart
    # at the end, would add half a second.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    code = main(sys.argv[1:], keep_compiled=True)
    gc.freeze()
    sys.exit(code)


def main(argv: Sequence[str], *, keep_compiled: bool = False) -> int:
    """Runs one command, prints its report, and returns the exit code."""
    arguments = build_parser().parse_args(argv)
    try:
        if keep_compiled:
            _keep_compiled_code()
        command = importlib.import_module(f"lsketch.cli.{arguments.command}")
        jax = importlib.import_module("jax")
        with jax.enable_x64(arguments.float64 or jax.enable_x64.value), _warning_in_one_line():
            report = command.run(arguments)
        print(json.dumps(report.facts, allow_nan=False) if arguments.json else report.text)
    except KeyboardInterrupt:
        return _fail("interrupted.", _EXIT_INTERRUPTED)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the exit complains too
        return _EXIT_BROKEN_PIPE
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}." if error.filename else str(error))
    except MemoryError:
        return _fail("out of memory: take fewer or smaller matrices, or lower --max-bytes.")
    except (ValueError, FloatingPointError, MissingExtraError) as error:
        return _fail(_with_flags(error))
    return 0


@contextlib.contextmanager
def _warning_in_one_line() -> Iterator[None]:
    """Logs each of the library's warnings once, with no file and line."""
    seen: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        text = _with_flags(message)
        # All warnings of rounding have one cause and one fix, so the first stands for the others.
        topic = _ROUNDING_WARNING if text.startswith(_ROUNDING_WARNING) else text
        if topic not in seen:
            seen.add(topic)
            logging.getLogger("lsketch").warning("lsketch: warning: %s", printable(text))

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _ROUNDING_WARNING)
        warnings.showwarning = show
        yield


def _with_flags(message: object) -> str:
    """A message of the library, with the command's flags in place of JAX's settings."""
    return (
        str(message)
        .replace("pass float64 data with jax_enable_x64 on", "pass --float64")
        .replace("with jax_enable_x64 on", "with --float64")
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
