"""The sweep of alpha, for three dimensions of the signal: Figure 5 of Desai et al."""

from ml_collections import ConfigDict

from configs import streaming_alpha


def get_config() -> ConfigDict:
    """The configuration."""
    config = streaming_alpha.get_config()
    config.data.generator = ConfigDict({"signal": 30})
    config.sizes = (20, 60)  # An SVD for every row makes the larger sizes slow.
    config.sweep_over = ("data.generator.signal", "alpha")
    config.sweep = tuple((signal, alpha) for signal in (10, 20, 50) for alpha in config.sweep)
    return config
