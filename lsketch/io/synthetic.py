"""The generators of `lsketch.datasets`, as `lsketch.io` exports them. They import JAX."""

from lsketch.datasets.synthetic import (
    adversarial,
    random_noisy,
    spiked_covariance,
    spikes_and_ones,
    zipfian,
)

__all__ = [
    "adversarial",
    "random_noisy",
    "spiked_covariance",
    "spikes_and_ones",
    "zipfian",
]
