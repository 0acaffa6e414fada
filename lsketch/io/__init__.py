"""Files: users' matrices read, sketches saved and loaded, and example data."""

from lsketch.io.examples import example_matrices
from lsketch.io.formats.images import frame_to_matrix, matrix_to_frame
from lsketch.io.reading import Matrices, Rows, read_matrices, read_rows
from lsketch.io.sketch_file import load, save
from lsketch.io.synthetic import (
    adversarial,
    random_noisy,
    spiked_covariance,
    spikes_and_ones,
    zipfian,
)

__all__ = [
    "Matrices",
    "Rows",
    "adversarial",
    "example_matrices",
    "frame_to_matrix",
    "load",
    "matrix_to_frame",
    "random_noisy",
    "read_matrices",
    "read_rows",
    "save",
    "spiked_covariance",
    "spikes_and_ones",
    "zipfian",
]
