"""The column paper's settings on isolet: its Table 4, and Figures 5 and 6."""

from ml_collections import ConfigDict

from configs import css_isolet


def get_config() -> ConfigDict:
    """The configuration."""
    config = css_isolet.get_config()
    config.sweep_over = ("count", "sketch_size", "coreset_size", "embedding_size")
    config.sweep = tuple(
        (k, 4 * k, 4 * k, rows)
        for k in (10, 20, 30)
        for rows in (3 * k, 5 * k, k // 2, k // 3, k // 5)
    )
    config.methods = ("svd", "regular", "greedy")
    return config
