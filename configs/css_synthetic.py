"""Column selection on the paper's synthetic matrix. The other css configs start here."""

from ml_collections import ConfigDict

from configs.reading import read_options


def get_config() -> ConfigDict:
    """The configuration."""
    config = ConfigDict()
    config.data = ConfigDict()
    config.data.read = read_options()
    config.data.name = "spikes_and_ones"
    config.data.path = ""
    config.data.rows = 1000  # the order of the block of ones; for a file, the most rows to read

    config.counts = (10,)
    config.servers = 5
    config.methods = ()  # all of them
    config.trials = 10
    config.seed = 0
    return config
