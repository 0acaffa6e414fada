"""Learn a sparse sketch from similar matrices, then solve each new one fast."""

import lazy_loader

# Names load on first use, so that a command waits only for what it needs. The stub lists them.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
_MODULES = ("sketches", "metrics", "solvers", "learn", "adaptive", "stream", "columns", "io")
__all__ = [name for name in _names if name not in _MODULES]  # `import *` must not hide Python's io
