"""The drift of the leverage scores in the frames of bunny: Figure A.1 of Li et al."""

from ml_collections import ConfigDict

from configs import lra_bunny
from configs.parts import new_config


def get_config() -> ConfigDict:
    """The configuration."""
    config = new_config("bunny", sweep_over=("rank",))
    config.data = lra_bunny.get_config().data
    config.rank = 20
    config.matrices = 100  # how many of the held-out matrices to measure, at most
    return config
