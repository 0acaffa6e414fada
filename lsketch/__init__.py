"""Learn a sparse sketch from similar matrices, then solve each new one fast."""

import importlib
import pkgutil
import sys
import types

import lazy_loader

__version__ = "0.1.0"

# Names load on first use, so that a command waits only for what it needs. The stub lists them.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
# `import *` must not hide Python's io, nor need an extra.
_MODULES = {module.name for module in pkgutil.iter_modules(__path__)}
__all__ = [name for name in _names if name not in _MODULES]

# A pickle names the module of each class. These held an earlier release's sketches, factors and
# estimators, whose pickles thus still load. The keys are the former names.
_MOVED = {
    "sketches.dense": "sketches.base",
    "sketches.pieces": "sketches.sparse",
    "solvers.svd": "solvers",
    "solvers.svd.factors": "solvers.results",
    "stream.on_host": "estimators.streaming_pca",
    "stream.shrink": "stream.directions",
}


class _FormerModule(types.ModuleType):
    def __getattr__(self, name: str) -> object:
        if not name[0].isupper():  # Tools that look through all modules must not cause imports.
            raise AttributeError(name)
        home = _MOVED[self.__name__.removeprefix("lsketch.")]
        return getattr(importlib.import_module(f"lsketch.{home}"), name)


sys.modules.update({f"lsketch.{name}": _FormerModule(f"lsketch.{name}") for name in _MOVED})
