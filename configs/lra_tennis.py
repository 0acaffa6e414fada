"""Low-rank approximation of tennis: the sparse adjacency matrices of hourly graphs."""

from ml_collections import ConfigDict

from configs import lra_pines


def get_config() -> ConfigDict:
    """The configuration."""
    config = lra_pines.get_config()
    config.data.name = "tennis"
    config.data.path = "data/twitter_tennis_rg17.json"
    return config
