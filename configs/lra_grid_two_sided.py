"""The two-sided grid on bunny: Table 7.1 of Li et al., and 5.3 of the framework paper."""

from ml_collections import ConfigDict

from configs import lra_two_sided


def get_config() -> ConfigDict:
    """The configuration."""
    config = lra_two_sided.get_config()
    config.sweep = ((20, 40), (30, 60))
    config.methods = lra_two_sided.PAPERS_METHODS
    return config
