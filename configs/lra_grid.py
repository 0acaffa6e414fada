"""The grid of ranks and sizes on bunny: the right half of Table 7.1 of Li et al."""

from ml_collections import ConfigDict

from configs import lra_bunny


def get_config() -> ConfigDict:
    """The configuration."""
    config = lra_bunny.get_config()
    config.sweep = ((20, 40), (30, 60))
    return config
