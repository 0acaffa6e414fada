"""Matrices with a few heavy rows: appendix C.1 of the framework paper."""

from ml_collections import ConfigDict

from configs import lra_pines


def get_config() -> ConfigDict:
    """The configuration."""
    config = lra_pines.get_config()
    config.data.name = "spiked"
    config.data.generator = ConfigDict({"count": 50, "n": 256, "d": 256, "heavy": 10, "norm": 16.0})
    config.sweep = ((10, 10), (10, 20), (10, 40))
    config.methods = ("random", "values", "greedy", "search")
    return config
