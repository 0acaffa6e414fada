"""Heavy rows, found again after the rows are shuffled: Figure B.1 of Li et al."""

from ml_collections import ConfigDict

from configs import ihs_lasso


def get_config() -> ConfigDict:
    """The configuration."""
    config = ihs_lasso.get_config()
    config.permute_rows = True
    config.rows_per_column = (10,)
    config.methods = ("count_sketch", "matched_rows")
    return config
