"""Figure 7 of Desai et al.: their Adversarial matrix, with the numeric rank of 1.69 they report."""

from ml_collections import ConfigDict

from configs import streaming_adversarial


def get_config() -> ConfigDict:
    """The configuration."""
    config = streaming_adversarial.get_config()
    config.data.generator = ConfigDict({"entries": "uniform", "first_share": 0.79})
    config.sizes = (20, 50, 100)
    config.methods = ("isvd", "alpha_fd", "fd", "space_saving", "compensative_fd", "lazy_fd")
    return config
