"""Frequent Directions for alpha from 0 (incremental SVD) to 1: Figure 4 of Desai et al."""

from ml_collections import ConfigDict

from configs import streaming_noisy


def get_config() -> ConfigDict:
    """The configuration."""
    config = streaming_noisy.get_config()
    config.sizes = (20, 40, 60, 80, 100)
    config.sweep_over = ("alpha",)
    config.sweep = (0.2, 0.4, 0.6, 0.8)
    config.methods = ("isvd", "alpha_fd", "fd")
    return config
