"""Solving a sequence of matrices, and learning along the way: `low_rank_each`, and its steps.

Only `each.py` and `functional.py`, which hold the public functions, import JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
