"""The parts of Algorithm 4 on bunny, with no training of values: Table A.2 of Li et al."""

from ml_collections import ConfigDict

from configs import lra_bunny


def get_config() -> ConfigDict:
    """The configuration."""
    config = lra_bunny.get_config()
    config.rank = 30
    config.size = 60
    config.trials = 5
    config.methods = (
        "random",
        "algorithm_4",
        "algorithm_4_stacked",
        "norm_sampling",
        "only_ridge_sampling",
        "random_grouping",
    )
    return config
