"""Regression as in the framework paper: the last fifth of a mail block's columns is B."""

from ml_collections import ConfigDict

from configs import mrr_bunny


def get_config() -> ConfigDict:
    """The configuration."""
    config = mrr_bunny.get_config()
    config.data.name = "mail"
    config.data.path = "data/spamassassin_counts.npz"
    config.data.responses = 30
    return config
