"""Tells a fault of the software from damage to a file, when reading the file has failed."""

import dis
import inspect
import re
import sys
import traceback
from types import ModuleType

_LONGEST_CAUSE = 200  # characters
# No content of a file leads to these. The warnings are raised only where a filter asks for it.
_NEVER_FROM_DATA = (ImportError, NameError, DeprecationWarning, FutureWarning)
_WRONG_CALL = re.compile(r"(keyword|positional|keyword-only|required) argument")
_FIX = "upgrade lsketch, or install the versions in its requirements.txt"


def cause_of(error: Exception) -> str:
    """The error's message, as one short line."""
    one_line = " ".join(str(error).split())
    return one_line.rstrip(".")[:_LONGEST_CAUSE] or type(error).__name__


def software_fault(error: Exception) -> str | None:
    """The cause and the fix if `error` may be the software's fault, and otherwise None.

    A `TypeError` or an `AttributeError` is usually a mistake in a program, but parsers also raise
    them on damaged files. Where the error does not show which it is, the text allows for both.
    """
    if not isinstance(error, (TypeError, AttributeError, *_NEVER_FROM_DATA)) or _is_refusal(error):
        return None
    cause = f"{type(error).__name__}{_in_package(error)}: {cause_of(error)}"
    if isinstance(error, _NEVER_FROM_DATA) or _is_wrong_interface(error):
        return (
            f"the software failed while reading it ({cause}). The likely cause is not the file, "
            f"but a package's version: {_FIX}."
        )
    return (
        f"reading it failed ({cause}). If other programs open it, the likely cause is a package's "
        f"version: {_FIX}. Otherwise restore it from a copy."
    )


def _is_refusal(error: Exception) -> bool:
    """Whether a `raise` statement of lsketch made a TypeError, as its checks of values do."""
    last = error.__traceback__
    while last and last.tb_next:
        last = last.tb_next
    return (
        isinstance(error, TypeError)
        and last is not None
        and last.tb_frame.f_globals.get("__name__", "").startswith("lsketch.")
        and dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"
    )


def _is_wrong_interface(error: Exception) -> bool:
    """Whether a module or a class lacks a name, or a function does not take its arguments."""
    if isinstance(error, AttributeError):
        return isinstance(error.obj, (ModuleType, type))
    return bool(_WRONG_CALL.search(str(error)))


def _in_package(error: Exception) -> str:
    """Words such as " in av 19.1.0", for the other package that lsketch was using, if any."""
    names: list[str] = []
    for frame, _ in traceback.walk_tb(error.__traceback__):
        name = frame.f_globals.get("__name__")  # a frame of Cython has only its source's path
        names += [name] if name else frame.f_code.co_filename.split("/")
    if isinstance(error, AttributeError):
        owner = inspect.getmodule(error.obj) or inspect.getmodule(type(error.obj))
        names.append(getattr(owner, "__name__", ""))
    for package in (name.partition(".")[0] for name in names):
        version = getattr(sys.modules.get(package), "__version__", None)
        if version and package != "lsketch" and package not in sys.stdlib_module_names:
            return f" in {package} {version}"
    return ""
