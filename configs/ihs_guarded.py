"""Algorithm 6 of Li et al., on held-out systems with their rows in order and shuffled."""

from ml_collections import ConfigDict

from configs import ihs_lasso


def get_config() -> ConfigDict:
    """The configuration."""
    config = ihs_lasso.get_config()
    config.rows_per_column = (6,)
    config.sweep_over = ("permute_rows",)
    config.sweep = (False, True)
    config.methods = ("count_sketch", "heavy_rows", "heavy_rows+guard")
    return config
