"""Files: sketches saved and loaded, and example data."""

from lsketch.io.examples import example_matrices
from lsketch.io.sketch_file import load, save

__all__ = ["example_matrices", "load", "save"]
