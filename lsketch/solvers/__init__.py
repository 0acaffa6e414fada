"""Solvers that take a sketch and a matrix: truncated SVD, least squares, k-means and guards."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
