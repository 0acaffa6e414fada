"""Column selection among the words of the first 150 messages of the mail data set."""

from ml_collections import ConfigDict

from configs import css_isolet


def get_config() -> ConfigDict:
    """The configuration."""
    config = css_isolet.get_config()
    config.data.name = "mail"
    config.data.path = "data/spamassassin_counts.npz"
    config.data.rows = 150
    return config
