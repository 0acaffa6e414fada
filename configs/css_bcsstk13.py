"""Column selection in bcsstk13, a sparse stiffness matrix."""

from ml_collections import ConfigDict

from configs import css_isolet


def get_config() -> ConfigDict:
    """The configuration."""
    config = css_isolet.get_config()
    config.data.name = "bcsstk13"
    config.data.path = "data/bcsstk13.mtx"
    return config
