"""Learn a sparse sketch from similar matrices, then solve each new one fast."""

import pkgutil

import lazy_loader

__version__ = "0.1.0"

# Names load on first use, so that a command waits only for what it needs. The stub lists them.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
# `import *` must not hide Python's io, nor need an extra.
_MODULES = {module.name for module in pkgutil.iter_modules(__path__)}
__all__ = [name for name in _names if name not in _MODULES]
