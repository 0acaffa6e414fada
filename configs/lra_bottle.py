"""Low-rank approximation of a conveyor video. docs/guide/experiments.md says where to get it."""

from ml_collections import ConfigDict

from configs import lra_bunny


def get_config() -> ConfigDict:
    """The configuration."""
    config = lra_bunny.get_config()
    config.data.name = "bottle"
    config.data.path = "data/bottle-detection.mp4"
    config.data.stride = 6
    return config
