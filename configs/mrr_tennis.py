"""The framework paper's regression on graphs: the last fifth of the columns is B."""

from ml_collections import ConfigDict

from configs import mrr_grid


def get_config() -> ConfigDict:
    """The configuration."""
    config = mrr_grid.get_config()
    config.data.name = "tennis"
    config.data.path = "data/twitter_tennis_rg17.json"
    config.data.responses = 200
    return config
