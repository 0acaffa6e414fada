"""Low-rank approximation of the frames of Big Buck Bunny. The other lra configs start here."""

from ml_collections import ConfigDict

from configs.parts import LOW_RANK_OPTIONS, learn_options, new_config


def get_config() -> ConfigDict:
    """The configuration."""
    config = new_config("bunny", sweep_over=("rank", "size"))
    config.data.stride = 1
    config.data.split = "interleaved"  # holds out every fifth matrix; "future", the last fifth

    config.rank = 20
    config.size = 40
    config.two_sided = False
    config.methods = (
        "random",
        "values",
        "inner_product",
        "bands",
        "greedy",
        "search",
        "dense",
        "cluster",
        "wide_random",
        "neighbour_means",
    )
    config.trials = 3
    config.seed = 0

    # For the wide sketches: "cluster", "wide_random" and "neighbour_means".
    config.wide = ConfigDict()
    config.wide.rows_per_bucket = 8
    config.wide.columns_per_bucket = 4  # for the right sketch of a two-sided pair
    config.wide.oversample = 4
    config.wide.matrices = 4  # how many evenly spaced matrices "cluster" learns from

    config.metrics = ()
    config.learn = learn_options(LOW_RANK_OPTIONS)
    return config
