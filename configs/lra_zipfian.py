"""Matrices with orthogonal rows of Zipfian norms: appendix C.2 of the framework paper."""

from ml_collections import ConfigDict

from configs import lra_spiked


def get_config() -> ConfigDict:
    """The configuration."""
    config = lra_spiked.get_config()
    config.data.name = "zipfian"
    del config.data["generator"]
    config.data.generator = ConfigDict({"count": 50, "n": 252, "d": 256})
    # The rank is 12 because 4 rows have the largest norm, and 8 the second largest.
    config.sweep = ((12, 12), (12, 24), (12, 48))
    return config
