"""Predicting an hour of electricity use from the nine before. The other mrr configs start here."""

from ml_collections import ConfigDict

from configs.parts import SYSTEM_OPTIONS, learn_options, new_config


def get_config() -> ConfigDict:
    """The configuration."""
    config = new_config("electricity", "data/electricity35.npy", sweep_over=("size",))
    config.data.stride = 1
    config.data.split = "interleaved"  # ignored for one table, whose last fifth is held out
    config.data.window = 10
    config.data.responses = 1  # how many of the last columns are B
    config.data.b_columns = ()  # the columns that are B, if they are not the last ones

    config.size = 54
    config.methods = ("random", "values", "greedy", "heavy_rows", "search", "greedy+approx_check")
    config.trials = 3
    config.seed = 0
    config.metrics = ()
    config.learn = learn_options(SYSTEM_OPTIONS)
    return config
