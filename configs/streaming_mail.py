"""One-pass sketches of mail: a sparse matrix of messages by words."""

from ml_collections import ConfigDict

from configs import streaming_noisy


def get_config() -> ConfigDict:
    """The configuration."""
    config = streaming_noisy.get_config()
    config.data.name = "mail"
    config.data.path = "data/spamassassin_counts.npz"
    config.data.rows = 1500  # the leverage samplers take a dense SVD in each trial
    config.trials = 3
    return config
