"""Projection-cost preservation on the spectral bands of the Indian Pines scene."""

from ml_collections import ConfigDict

from configs import lra_pines
from configs.parts import LOW_RANK_OPTIONS, learn_options, new_config


def get_config() -> ConfigDict:
    """The configuration."""
    config = new_config("pines", sweep_over=("rank", "size"))
    config.data = lra_pines.get_config().data
    config.rank = 5
    config.sizes = (20, 40, 80)
    config.matrices = 10  # how many of the held-out matrices to certify
    config.methods = ()  # all of them
    config.trials = 3
    config.seed = 0
    config.metrics = ()
    config.learn = learn_options(LOW_RANK_OPTIONS)
    return config
