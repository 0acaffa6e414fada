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
    """What it is, if it does not hold numbers."""


def choose_variables(file: InputFile, variables: Mapping[str, Variable]) -> list[str]:
    """The names that the user asked for, or else that of the file's only matrix."""

    def described(names: Iterable[str]) -> str:
        return listing(
            f"{name} ({variables[name].other_kind or size_text(variables[name].shape)})"
            for name in names
        )

    held, wanted = described(variables) or "nothing", file.options.variable
    if wanted is None:
        chosen = [
            name
            for name, (shape, other_kind) in variables.items()
            if not other_kind and len(shape) >= 2 and math.prod(shape) > 1
        ]
        if not chosen:
            raise file.error(f"no matrix: it holds {held}. Save a plain array of numbers.")
        if len(chosen) > 1:
            say = file.options.say
            raise file.error(
                f"it has several variables: {described(chosen)}. Choose one with "
                f"{say('variable', chosen[0])}, or all with {say('variable', '*')}."
            )
        if others := [name for name in variables if name not in chosen]:
            file.note(f"read {chosen[0]}, and set aside {listing(others)}.")
        return chosen
    wanted = wanted.removeprefix("/")
    matches = (name for name in variables if fnmatch.fnmatchcase(name, wanted))
    chosen = [wanted] if wanted in variables else natural_order(matches)
    if not chosen:
        raise file.error(f"it has no variable {wanted}, but holds {held}.")
    if others := [name for name in chosen if variables[name].other_kind]:
        raise file.error(f"no matrix in {described(others)}. Save a plain array of numbers.")
    return chosen


def natural_order(names: Iterable[str]) -> list[str]:
    """Sorts with numbers by their value, so that frame2 comes before frame10."""

    def key(name: str) -> tuple[list, str]:
        parts = re.split(r"([0-9]+)", name.casefold())
        return [int(part) if place % 2 else part for place, part in enumerate(parts)], name

    return sorted(names, key=key)
