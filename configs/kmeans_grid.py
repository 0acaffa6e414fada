"""The grid of clusters and sizes on bunny: Table 5.4 of the framework paper."""

from ml_collections import ConfigDict

from configs import kmeans_bunny


def get_config() -> ConfigDict:
    """The configuration."""
    config = kmeans_bunny.get_config()
    config.sweep = ((20, 40), (30, 60))
    config.methods = ("random", "column_sampling", "exact_svd", "values", "greedy")
    return config
