"""Low-rank approximation of the frames of Big Buck Bunny. The other lra configs start here."""

from ml_collections import ConfigDict
from ml_collections.config_dict import placeholder

from configs.reading import read_options


def get_config() -> ConfigDict:
    """The configuration."""
    config = ConfigDict()
    config.data = ConfigDict()
    config.data.read = read_options()
    config.data.name = "bunny"
    config.data.path = ""  # files of your own, read in place of the named example
    config.data.stride = 1
    config.data.split = "interleaved"  # holds out every fifth matrix; "future", the last fifth

    config.rank = 20
    config.size = 40
    config.two_sided = False
    config.methods = (
        "random",
        "values",
        "inner_product",
        "greedy",
        "search",
        "dense",
        "cluster",
        "wide_random",
        "neighbour_means",
    )
    config.trials = 3
    config.seed = 0

    # For "cluster" and its two untrained rivals.
    config.wide = ConfigDict()
    config.wide.rows_per_bucket = 8
    config.wide.columns_per_bucket = 4  # if it is two-sided
    config.wide.oversample = 4
    config.wide.matrices = 4  # to learn from, evenly spaced

    # Options of learn_low_rank; None keeps its default.
    config.learn = ConfigDict()
    config.learn.nonzeros = placeholder(int)
    config.learn.effort = placeholder(int)
    config.learn.loss = placeholder(str)
    config.learn.sweeps = placeholder(int)
    config.learn.order = placeholder(str)
    config.learn.weights = placeholder(str)
    config.learn.steps = placeholder(int)
    return config
