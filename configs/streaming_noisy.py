"""One-pass sketches of Random Noisy from Desai et al. The other streaming configs start here."""

from ml_collections import ConfigDict

from configs.reading import read_options


def get_config() -> ConfigDict:
    """The configuration."""
    config = ConfigDict()
    config.data = ConfigDict()
    config.data.read = read_options()
    config.data.name = "random_noisy"
    config.data.path = ""
    config.data.rows = 10_000  # at most

    config.rank = 10
    config.sizes = (20, 50)
    config.methods = ()  # all of them
    config.trials = 5
    config.seed = 0
    return config
