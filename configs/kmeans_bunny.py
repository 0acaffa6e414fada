"""k-means on the rows of the frames of Big Buck Bunny."""

from ml_collections import ConfigDict
from ml_collections.config_dict import placeholder

from configs import lra_bunny


def get_config() -> ConfigDict:
    """The configuration."""
    config = lra_bunny.get_config()
    config.clusters = 20
    del config["rank"]
    config.rank = placeholder(int)  # None stands for the number of clusters
    config.sweep_over = ("clusters", "size")
    config.restarts = 4
    config.matrices = 6  # how many of the held-out matrices to cluster
    config.methods = ("random", "column_sampling", "exact_svd", "values", "search", "search+mixed")
    return config
