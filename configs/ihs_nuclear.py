"""Matrix estimation in a nuclear-norm ball, with the shapes of appendix B.2 of Li et al."""

from ml_collections import ConfigDict

from configs import ihs_lasso


def get_config() -> ConfigDict:
    """The configuration."""
    config = ihs_lasso.get_config()
    config.problem = "nuclear"
    config.data.window = 11
    config.data.responses = 6
    config.rows_per_column = (7, 10)
    return config
