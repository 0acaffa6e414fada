"""The fast regression solver in Newton's first three rounds: Figure B.3 of Li et al."""

from ml_collections import ConfigDict

from configs import mrr_electricity


def get_config() -> ConfigDict:
    """The configuration."""
    config = mrr_electricity.get_config()
    del config["size"]
    config.rows_per_column = (10,)
    config.rounds = 3
    config.steps = 3
    config.later_step_size = 1.0
    config.sweep_over = ("later_step_size",)
    config.sweep = (1.0, 0.2)
    config.methods = ("gaussian", "sparse_jl", "heavy_rows")
    return config
