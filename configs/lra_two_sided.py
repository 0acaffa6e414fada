"""Two-sided approximation of bunny: Table 7.1 of Li et al., and the framework paper's baselines."""

from ml_collections import ConfigDict

from configs import lra_bunny

PAPERS_METHODS = ("random", "column_sampling", "exact_svd", "values", "inner_product", "greedy")
NARROW_METHODS = (*PAPERS_METHODS, "bands", "search")


def get_config() -> ConfigDict:
    """The configuration."""
    config = lra_bunny.get_config()
    config.two_sided = True
    config.methods = (*NARROW_METHODS, "cluster", "wide_random", "neighbour_means")
    return config
