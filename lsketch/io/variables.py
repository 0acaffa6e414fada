"""Choosing among the arrays of one file."""

import fnmatch
import math
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from lsketch.core.text import listing, size_text
from lsketch.io.input_file import InputFile


class Variable(NamedTuple):
    """What a file's table of contents says of one array."""

    shape: tuple[int, ...]
    other_kind: str = ""
    """A description of the contents if they are not numbers, and otherwise empty."""


def choose_variables(file: InputFile, variables: Mapping[str, Variable]) -> list[str]:
    """The names that match the option `variable`, or without it the name of the only matrix."""
    if file.options.variable is None:
        return [_only_matrix(file, variables)]
    wanted = file.options.variable.removeprefix("/")
    if wanted in variables:
        chosen = [wanted]
    else:
        chosen = natural_order(name for name in variables if fnmatch.fnmatchcase(name, wanted))
    if not chosen:
        raise file.error(f"it has no variable {wanted}, but holds {_describe(variables)}.")
    if others := {name: variables[name] for name in chosen if variables[name].other_kind}:
        raise file.error(f"no matrix in {_describe(others)}. Save a plain array of numbers.")
    return chosen


def _only_matrix(file: InputFile, variables: Mapping[str, Variable]) -> str:
    matrices = {name: variable for name, variable in variables.items() if _is_matrix(variable)}
    if not matrices:
        held = _describe(variables)
        raise file.error(f"no matrix: it holds {held}. Save a plain array of numbers.")
    first = next(iter(matrices))
    if len(matrices) > 1:
        say = file.options.say
        raise file.error(
            f"it has several variables: {_describe(matrices)}. Choose one with "
            f"{say('variable', first)}, or all with {say('variable', '*')}."
        )
    if others := [name for name in variables if name != first]:
        file.note(f"read {first}, and set aside {listing(others)}.")
    return first


def _is_matrix(variable: Variable) -> bool:
    return not variable.other_kind and len(variable.shape) >= 2 and math.prod(variable.shape) > 1


def _describe(variables: Mapping[str, Variable]) -> str:
    if not variables:
        return "nothing"
    return listing(
        f"{name} ({variable.other_kind or size_text(variable.shape)})"
        for name, variable in variables.items()
    )


def natural_order(names: Iterable[str]) -> list[str]:
    """Sorts with numbers by their value, so that frame2 comes before frame10."""

    def key(name: str) -> tuple[list, str]:
        parts = re.split(r"([0-9]+)", name.casefold())  # the numbers are at the odd places
        return [int(part) if place % 2 else part for place, part in enumerate(parts)], name

    return sorted(names, key=key)
