"""Learning from one to three frames of bunny: Tables A.3 and A.4 of Li et al."""

from ml_collections import ConfigDict

from configs import lra_bunny


def get_config() -> ConfigDict:
    """The configuration."""
    config = lra_bunny.get_config()
    config.rank = 10
    config.trials = 5
    config.methods = (
        "random",
        "random+few_shot_sgd",
        "1shot1vec",
        "1shot1vec+few_shot_sgd",
        "1shot2vec",
        "1shot_inner_product",
        "1shot_inner_product+few_shot_sgd",
    )
    return config
