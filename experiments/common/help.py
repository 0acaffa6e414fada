"""What --help prints: the meaning of a program's table, and of every field of its config."""

from collections.abc import Iterator
from typing import Any

from ml_collections import ConfigDict

from lsketch.core.read_options import option_fields

_USAGE = """\
usage: python -m experiments.{program} --config=FILE [--config.NAME=VALUE ...] [--workdir=DIR]
       python -m experiments.{program} --replay=DIR/results.json [--workdir=DIR]

  --config   a file in configs/ whose name starts with {program}_, or one of your own
  --workdir  where to write; by default a folder in results/. The same command resumes there.
  --replay   runs a recorded config again, and checks that the data is the same

{measures}

The fields of {file}, with their values. docs/guide/experiments.md has more.
"""
# What each program's columns of errors hold. This is printed below the table too.
MEASURES = {
    "lra": "error is the absolute excess |A - X|_F - |A - A_k|_F, with A scaled to |A|_2 = 100.",
    "kmeans": "relative cost is the k-means cost, divided by that of scikit-learn's KMeans.",
    "mrr": (
        "error is the absolute excess of the residual: |A X - B|_F minus its least value.\n"
        "relative error is the relative excess: that difference, divided by the least value."
    ),
    "ihs": (
        "An error is the relative excess of the objective: objective / least objective - 1.\n"
        "error factor is the median factor by which a plain step multiplies the error.\n"
        "rate is (e_k / e_1)^(1/k), where e_k is the mean absolute excess after all k plain steps."
    ),
    "subproblems": "error is the relative residual of the linear system of a round.",
    "drift": "drift is the distance between ridge leverage scores, from 0 (equal) to 1 (disjoint).",
    "streaming": (
        "covariance is |A'A - B'B|_2 / |A|_F^2, where B is the summary of A.\n"
        "projection is |A - A P|_F^2 / |A - A_k|_F^2, where P projects on B's top k directions."
    ),
    "css": "error is the entrywise l1 norm of A minus its fit, divided by the l1 norm of A.",
    "pcp": "error is the true distortion of projection costs, and certified error its upper bound.",
}
MEANINGS = {
    "data.name": "the example or generator to use if there is no path",
    "data.path": "your own file, folder or pattern; it also names the run",
    "data.prepare_as": "'mail' or 'tennis', to prepare your file as that data set is prepared",
    "data.stride": "use every n-th matrix, or every n-th window of one table",
    "data.split": "'interleaved' holds out every fifth matrix, and 'future' the last fifth",
    "data.rows": "the most rows to read, or how many to generate",
    "data.window": "if the data is one table, how many consecutive columns make a system",
    "data.responses": "how many of the last columns are B",
    "data.b_columns": "the columns that are B, counted from 0, in place of the last ones",
    "rank": "the rank k",
    "size": "the sketch's rows m",
    "sizes": "a tuple of sketch sizes, used if the sweep does not set the size",
    "sweep": "a tuple with an entry for each point, such as '((20, 40), (30, 60))' or '(20, 40)'",
    "sweep_over": "the fields that an entry of the sweep sets",
    "methods": "a tuple of names; yours are 'FILE.py:FUNCTION' or 'FILE.npz', after any 'LABEL='; "
    "in lra and kmeans, METHOD+values also trains the values",
    "metrics": "a tuple of your own measures, 'FILE.py:FUNCTION'; each becomes a column",
    "trials": "how many seeds to run",
    "seed": "the first seed",
    "timing": "false skips the timing of the solvers, and leaves out other libraries' solvers",
    "two_sided": "whether to sketch the columns as well as the rows",
    "wide.rows_per_bucket": "a wide sketch has one bucket for this many rows of the matrix",
    "wide.columns_per_bucket": "a wide right sketch has one bucket for this many columns",
    "wide.oversample": "the oversampling of the solve with a wide sketch",
    "wide.matrices": "how many matrices 'cluster' learns from",
    "learn.nonzeros": "non-zeros in each column of the sketch",
    "learn.effort": "multiplies the default sweeps and steps",
    "learn.loss": "what the values are trained on: 'FILE.py:FUNCTION', or for one-sided low rank "
    "'bound', 'exact' or 'few_shot'",
    "learn.learning_rate": "Adam's first learning rate for the values (0.2)",
    "learn.sweeps": "sweeps of the position search",
    "learn.order": "the order of greedy placement: 'norm', 'index' or 'random'",
    "learn.weights": "the values that greedy placement tries: 'signs' or 'grid'",
    "learn.greedy_matrices": "how many training matrices greedy placement uses",
    "learn.greedy_loss": "the loss that greedy placement minimises: 'bound' or 'exact'",
    "learn.steps": "gradient steps on the sketch's values",
    "learn.batch_size": "training matrices in each gradient step",
    "learn.heavy_share": "the share of the buckets kept for rows of high leverage",
    "clusters": "how many clusters; it is also the default of the rank",
    "restarts": "restarts of k-means",
    "matrices": "how many of the held-out matrices to use, at most",
    "problem": "'unconstrained', 'lasso', 'nuclear', 'newton' or 'first_order'",
    "radius_share": "the constraint's radius, as a share of the unconstrained solution's norm",
    "rows_per_column": "the sketch's rows, as multiples of the columns of A",
    "steps": "how many plain steps the solver takes: of a fixed length, with no line search",
    "step_size": "the length of a plain step, for 'newton' and 'first_order'",
    "later_step_size": "the length of each step after the first",
    "errors_after": "the numbers of steps after which the error gets a column of the table",
    "rounds": "how many of Newton's first rounds get a sketch of their own",
    "permute_rows": "whether to shuffle the rows of each held-out system",
    "alpha": "the share of the directions that 'alpha_fd', 'fast_alpha_fd' and 'lazy_fd' shrink",
    "counts": "how many columns to choose, as a tuple, used if the sweep does not set the count",
    "servers": "how many servers share the columns",
    "sketch_size": "the rows of the Cauchy sketch",
    "coreset_size": "the columns that each server sends",
    "embedding_size": "for 'regular', the rows of its sparse embedding",
} | {f"data.read.{field.name}": field.metadata["meaning"] for field in option_fields()}


def help_text(program: str, config: ConfigDict, file: str) -> str:
    """The usage, and a line for each field. The many options of the readers come last."""
    lines = [_USAGE.format(program=program, measures=MEASURES[program], file=file)]
    for name, value in sorted(fields_of(config), key=lambda field: ".read." in field[0]):
        lines.append(f"  --config.{name}={'' if value is None else repr(value)}")
        if meaning := meaning_of(name):
            lines.append(f"      {meaning}")
    return "\n".join(lines)


def meaning_of(name: str) -> str:
    """What a field means, or nothing for a field that a user has added."""
    if name.startswith("shift."):
        return "as under data, but for the video that is solved and not learned from"
    if name.startswith("data.generator."):
        return "an argument of the generator in lsketch.io"
    return MEANINGS.get(name, "")


def fields_of(config: ConfigDict, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each field's dotted name, and its value."""
    for name, value in config.items():
        if isinstance(value, ConfigDict):
            yield from fields_of(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value
