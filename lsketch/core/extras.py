"""Optional dependencies."""

import importlib
from types import ModuleType


class MissingExtraError(ImportError):
    """An optional package is not installed."""

    def __init__(self, package: str, extra: str) -> None:
        super().__init__(f'{package} is missing: run pip install "lsketch[{extra}]"')


def import_extra(module: str, extra: str) -> ModuleType:
    """Imports an optional `module`. If it is missing, the error names the `extra` to install."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError:
        raise MissingExtraError(module.partition(".")[0], extra) from None
