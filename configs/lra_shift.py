"""Distribution shift: learning on bottle and solving bunny, with and without each guard."""

from ml_collections import ConfigDict

from configs import lra_bottle, lra_bunny


def get_config() -> ConfigDict:
    """The configuration."""
    config = lra_bottle.get_config()
    config.shift = lra_bunny.get_config().data  # the video whose held-out frames are solved
    config.methods = (
        "random",
        "random+mixed",
        "search",
        "search+mixed",
        "search+approx_check",
        "dense",
        "dense+mixed",
        "dense+approx_check",
    )
    return config
