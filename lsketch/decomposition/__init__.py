"""Decompositions of one matrix to a stated accuracy. NumPy input imports no JAX."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
