"""Column selection among the words of 150 messages. docs/guide/experiments.md has the source."""

from ml_collections import ConfigDict

from configs import css_isolet


def get_config() -> ConfigDict:
    """The configuration."""
    config = css_isolet.get_config()
    config.data.name = "mail"
    config.data.path = "data/spamassassin_counts.npz"
    config.data.rows = 150
    return config
