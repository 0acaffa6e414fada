"""The leading methods' error against their time: Figures 9 and 10 of Desai et al."""

from ml_collections import ConfigDict

from configs import streaming_noisy


def get_config() -> ConfigDict:
    """The configuration."""
    config = streaming_noisy.get_config()
    config.sizes = (20, 50, 100, 200, 400)
    config.methods = (
        "lazy_fd",
        "fast_fd",
        "fast_alpha_fd",
        "varopt",
        "priority",
        "hashing",
        "osnap",
    )
    return config
