"""Files: sketches saved and loaded, and example data."""

from lsketch.io.examples import example_matrices
from lsketch.io.sketch_file import load, save
from lsketch.io.synthetic import spiked_covariance, zipfian

__all__ = ["example_matrices", "load", "save", "spiked_covariance", "zipfian"]
