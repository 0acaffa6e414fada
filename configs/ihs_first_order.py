"""Preconditioned gradient descent: appendix B.4 of Li et al."""

from ml_collections import ConfigDict

from configs import ihs_lasso


def get_config() -> ConfigDict:
    """The configuration."""
    config = ihs_lasso.get_config()
    config.problem = "first_order"
    config.rows_per_column = (10,)
    return config
