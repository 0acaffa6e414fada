"""The framework paper's regression on spectra: the last column of a band is b."""

from ml_collections import ConfigDict

from configs import mrr_grid


def get_config() -> ConfigDict:
    """The configuration."""
    config = mrr_grid.get_config()
    config.data.name = "pines"
    return config
