"""Low-rank approximation of mail: sparse matrices of words by messages."""

from ml_collections import ConfigDict

from configs import lra_pines


def get_config() -> ConfigDict:
    """The configuration."""
    config = lra_pines.get_config()
    config.data.name = "mail"
    config.data.path = "data/spamassassin_counts.npz"
    return config
