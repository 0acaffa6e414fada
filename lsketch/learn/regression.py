"""Learning a sketch for `regress`."""

from collections.abc import Iterable
from typing import Any

from jaxtyping import PRNGKeyArray

from lsketch.core.checks import check_choice
from lsketch.core.matrices import Matrix
from lsketch.learn.options import LearningOptions
from lsketch.learn.placement.for_systems import learn_from_systems
from lsketch.runtime.meshes import off_the_mesh
from lsketch.sketches.sparse import SparseSketch

METHODS = ("auto", "random", "values", "greedy", "heavy_rows", "search")


@off_the_mesh
def learn_regression(
    key: PRNGKeyArray,
    a_matrices: Iterable[Matrix],
    b_matrices: Iterable[Matrix],
    *,
    size: int,
    method: str = "auto",
    heavy_share: float = 0.3,
    steps: int = 1000,
    batch_size: int = 20,
    **options: Any,
) -> SparseSketch:
    """Learns a sketch with which `regress` does well on systems like the given ones.

    Systems are read once, one at a time, and weigh the same whatever their scale. The sketch has no
    guarantee on unlike systems; `approx_check` can add a guarantee.

    Args:
        key: A JAX random key.
        a_matrices: A 3-D array, or any sequence of dense or sparse matrices of one shape (n, d).
        b_matrices: A right-hand side for each matrix, all of one shape: (n,) or (n, responses).
        size: The number of rows of the sketch. It may be below d.
        method: How the positions are found, before the values are trained on `regression_loss`:

            - "auto": the most accurate of these: "greedy" if `size >= d`, and otherwise "search".
            - "search": the position search. It starts from greedy if `size >= d`, and otherwise
              from a sketch for the low-rank approximation of A.
            - "heavy_rows": rows that often have high leverage get buckets of their own, as in
              section 6 of [Li et al. (2023)](https://arxiv.org/abs/2306.06611).
            - "greedy": Algorithm 1 of
              [A Framework for Learned CountSketch](https://openreview.net/forum?id=RDiiCiIH3_B). If
              `size >= d`, the first `size` rows each get a bucket of their own.
            - "values": random positions.
            - "random": a CountSketch, with no training. The systems are only checked.
        heavy_share: The share of the buckets that "heavy_rows" gives to rows of high leverage, from
            0 to below 1.
        steps: The number of gradient steps on the values.
        batch_size: The number of systems in each of those steps.
        **options: `effort`, `sweeps`, `order`, `weights`, `greedy_matrices`, `optimizer`,
            `callback` and `progress`, as in `learn_low_rank`.

    Returns:
        A sketch of shape (size, n), with one non-zero per column. If `size < d` and B is mostly
        noise, "greedy" and "search" leave buckets empty, since each further equation would make the
        solution fit more noise.

    Examples:
        >>> a = np.random.default_rng(0).normal(size=(4, 40, 6))
        >>> b = np.random.default_rng(1).normal(size=(4, 40))
        >>> sketch = lsketch.learn_regression(key, a, b, size=12, method="heavy_rows", steps=10)
        >>> lsketch.regress(sketch, a[0], b[0]).shape
        (6,)
    """
    check_choice("method", method, METHODS)
    if b_matrices is None:
        raise TypeError(
            "b_matrices is None: to learn from the matrices alone, use learn_embedding."
        )
    learning = LearningOptions(size=size, steps=steps, batch_size=batch_size, **options)
    return learn_from_systems(key, a_matrices, b_matrices, method, heavy_share, learning)
