"""One-pass sketches of the paper's Adversarial matrix, on which iSVD fails."""

from ml_collections import ConfigDict

from configs import streaming_noisy


def get_config() -> ConfigDict:
    """The configuration."""
    config = streaming_noisy.get_config()
    config.data.name = "adversarial"
    return config
