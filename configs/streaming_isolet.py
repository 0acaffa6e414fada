"""One-pass sketches of isolet, whose rows are the features of spoken letters."""

from ml_collections import ConfigDict

from configs import streaming_noisy


def get_config() -> ConfigDict:
    """The configuration."""
    config = streaming_noisy.get_config()
    config.data.name = "isolet"
    config.data.path = "data/Isolet.mat"
    config.data.read.variable = "X"
    return config
