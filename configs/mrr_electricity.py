"""Predicting an hour of electricity use from the nine before. The other mrr configs start here."""

from ml_collections import ConfigDict

from configs.reading import read_options


def get_config() -> ConfigDict:
    """The configuration."""
    config = ConfigDict()
    config.data = ConfigDict()
    config.data.read = read_options()
    config.data.name = "electricity"
    config.data.path = "data/electricity35.npy"
    config.data.stride = 1
    config.data.window = 10
    config.data.responses = 1  # how many of the last columns are B

    config.size = 54
    config.methods = ("random", "values", "greedy", "heavy_rows", "search", "greedy+approx_check")
    config.trials = 3
    config.seed = 0
    return config
