"""The column paper's settings on bcsstk13: its Table 3, and Figures 5 and 6."""

from ml_collections import ConfigDict

from configs import css_settings


def get_config() -> ConfigDict:
    """The configuration."""
    config = css_settings.get_config()
    config.data.name = "bcsstk13"
    config.data.path = "data/bcsstk13.mtx"
    config.sweep = tuple(
        (k, multiple * k, 5 * k, embedding_size)
        for k, _, _, embedding_size in config.sweep
        for multiple in (5, 8)
        if k == 10  # The paper goes on to 20 and 30, which take far longer.
    )
    return config
