"""Low-rank approximation of the frames of bottle, a video of a conveyor."""

from ml_collections import ConfigDict

from configs import lra_bunny


def get_config() -> ConfigDict:
    """The configuration."""
    config = lra_bunny.get_config()
    config.data.name = "bottle"
    config.data.path = "data/bottle-detection.mp4"
    config.data.stride = 6
    return config
