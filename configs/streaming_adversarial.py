"""One-pass sketches of the Adversarial matrix of Desai et al., on which incremental SVD fails."""

from ml_collections import ConfigDict

from configs import streaming_noisy


def get_config() -> ConfigDict:
    """The configuration."""
    config = streaming_noisy.get_config()
    config.data.name = "adversarial"
    return config
