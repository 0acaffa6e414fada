"""Algorithm 6 of Li et al., on rows that fit the learned sketch and on shuffled ones."""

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
