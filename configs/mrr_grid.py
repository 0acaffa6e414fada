"""Regression on frames at two sizes: Table 5.2 of the framework paper."""

from ml_collections import ConfigDict

from configs import mrr_bunny


def get_config() -> ConfigDict:
    """The configuration."""
    config = mrr_bunny.get_config()
    config.sweep = (20, 40)
    config.methods = ("random", "values", "greedy", "search")
    return config
