"""Files: sketches saved and loaded, and example data."""

from lsketch.io.examples import example_matrices
from lsketch.io.sketch_file import load, save
from lsketch.io.synthetic import (
    adversarial,
    random_noisy,
    spiked_covariance,
    spikes_and_ones,
    zipfian,
)

__all__ = [
    "adversarial",
    "example_matrices",
    "load",
    "random_noisy",
    "save",
    "spiked_covariance",
    "spikes_and_ones",
    "zipfian",
]
