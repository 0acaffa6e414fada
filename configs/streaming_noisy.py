"""One-pass sketches of Desai et al.'s Random Noisy matrix. Other streaming configs start here."""

from ml_collections import ConfigDict
from ml_collections.config_dict import placeholder

from configs.parts import new_config


def get_config() -> ConfigDict:
    """The configuration."""
    config = new_config("random_noisy", sweep_over=("rank", "size"))
    config.data.rows = 10_000  # how many to generate; for a file, the most to read

    config.rank = 10
    config.sizes = (20, 50)
    config.alpha = placeholder(float)  # None keeps each method's default
    config.methods = ()  # all of them
    config.trials = 5
    config.seed = 0
    return config
