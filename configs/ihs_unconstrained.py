"""The iterative Hessian sketch for plain least squares on electricity."""

from ml_collections import ConfigDict

from configs import ihs_lasso


def get_config() -> ConfigDict:
    """The configuration."""
    config = ihs_lasso.get_config()
    config.problem = "unconstrained"
    config.rows_per_column = (6, 10)
    return config
