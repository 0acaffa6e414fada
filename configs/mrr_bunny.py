"""Regression as in the framework paper: the last column of a frame's matrix is b."""

from ml_collections import ConfigDict

from configs import mrr_electricity


def get_config() -> ConfigDict:
    """The configuration."""
    config = mrr_electricity.get_config()
    config.data.name = "bunny"
    config.data.path = ""
    config.size = 40
    config.methods = ("random", "values", "search", "search+approx_check")
    return config
