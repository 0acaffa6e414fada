"""The iterative Hessian sketch for the LASSO on electricity. The other ihs configs start here."""

from ml_collections import ConfigDict

from configs import mrr_electricity


def get_config() -> ConfigDict:
    """The configuration."""
    config = mrr_electricity.get_config()
    config.problem = "lasso"
    config.radius_share = 0.5  # of the unconstrained solution's norm, so the constraint binds
    del config["size"]
    config.rows_per_column = (6, 8, 10)
    config.sweep_over = ("rows_per_column",)
    config.permute_rows = False
    config.steps = 7
    config.step_size = 1.0
    config.errors_after = ()
    config.rounds = 3  # how many of Newton's first rounds get a sketch of their own
    config.methods = (
        "count_sketch",
        "sparse_jl",
        "gaussian",
        "values",
        "heavy_rows",
        "greedy",
        "search",
    )
    return config
