"""Column selection in isolet, whose columns are features of spoken letters."""

from ml_collections import ConfigDict

from configs import css_synthetic


def get_config() -> ConfigDict:
    """The configuration."""
    config = css_synthetic.get_config()
    config.data.name = "isolet"
    config.data.path = "data/Isolet.mat"
    config.data.read.variable = "X"
    config.data.rows = 10_000
    config.trials = 3
    return config
