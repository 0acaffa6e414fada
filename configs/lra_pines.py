"""Low-rank approximation of the spectral bands of the Indian Pines scene."""

from ml_collections import ConfigDict

from configs import lra_bunny


def get_config() -> ConfigDict:
    """The configuration."""
    config = lra_bunny.get_config()
    config.data.name = "pines"
    config.rank = 10
    config.size = 20
    return config
