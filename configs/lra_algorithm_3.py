"""Algorithm 3 of Li et al. as printed, beside the far quicker greedy placement on `bound_loss`."""

from ml_collections import ConfigDict

from configs import lra_pines


def get_config() -> ConfigDict:
    """The configuration."""
    config = lra_pines.get_config()
    config.data.stride = 4  # It takes an SVD for every row, candidate and training matrix.
    config.methods = ("greedy", "algorithm_3")
    return config
