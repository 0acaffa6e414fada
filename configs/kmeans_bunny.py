"""k-means on the rows of the frames of Big Buck Bunny."""

from ml_collections import ConfigDict

from configs import lra_bunny


def get_config() -> ConfigDict:
    """The configuration."""
    config = lra_bunny.get_config()
    config.clusters = 20
    config.restarts = 4
    config.matrices = 6  # how many of the held-out matrices to cluster
    config.methods = ("random", "column_sampling", "exact_svd", "values", "search", "search+mixed")
    return config
