"""The column paper's Figure 2, with the Cauchy and coreset sizes of its Tables 2 and 3."""

from ml_collections import ConfigDict

from configs import css_synthetic


def get_config() -> ConfigDict:
    """The configuration."""
    config = css_synthetic.get_config()
    config.data.rows = 2000
    config.servers = 2
    config.sweep_over = ("count", "sketch_size", "coreset_size")
    config.sweep = tuple((k, 8 * k, 5 * k) for k in (10, 20, 30))
    config.methods = ("svd", "regular", "greedy")
    config.trials = 15
    return config
