"""Column selection on the column paper's synthetic matrix. The other css configs start here."""

from ml_collections import ConfigDict
from ml_collections.config_dict import placeholder

from configs.parts import new_config


def get_config() -> ConfigDict:
    """The configuration."""
    config = new_config("spikes_and_ones", sweep_over=("count",))
    config.data.rows = 1000  # the order of the block of ones; for a file, the most rows to read

    config.counts = (10,)
    config.servers = 5
    # For the protocols; None keeps the library's default.
    config.sketch_size = placeholder(int)  # the column paper's "cauchy size"
    config.coreset_size = placeholder(int)
    config.embedding_size = placeholder(int)  # the column paper's "sketch size"
    config.methods = ()  # all of them
    config.trials = 10
    config.seed = 0
    return config
