"""Preconditioned gradient descent at three step sizes: Table B.1 of Li et al."""

from ml_collections import ConfigDict

from configs import ihs_first_order


def get_config() -> ConfigDict:
    """The configuration."""
    config = ihs_first_order.get_config()
    config.sweep_over = ("step_size",)
    config.sweep = (1.0, 0.1, 0.01)
    config.steps = 500
    config.errors_after = (1, 10, 100, 500)
    config.methods = ("count_sketch", "heavy_rows")
    return config
