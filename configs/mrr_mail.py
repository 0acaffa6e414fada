"""The framework paper's form of regression: the last fifth of a block of mail is B."""

from ml_collections import ConfigDict

from configs import mrr_bunny


def get_config() -> ConfigDict:
    """The configuration."""
    config = mrr_bunny.get_config()
    config.data.name = "mail"
    config.data.path = "data/spamassassin_counts.npz"
    config.data.responses = 30
    return config
