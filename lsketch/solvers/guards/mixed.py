"""Random sketches to go with a learned one: stacked under it, or to compare it with."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from lsketch.core.checks import check_key
from lsketch.sketches.base import Sketch, check_sketch
from lsketch.sketches.random import count_sketch
from lsketch.sketches.stacked import stack
from lsketch.sketches.two_sided import TwoSidedSketch, check_two_sided, two_sided_sketch

AnySketch = Sketch | TwoSidedSketch


def mixed_sketch(key: PRNGKeyArray, sketch: AnySketch, *, size: int | None = None) -> Any:
    """Stacks a CountSketch under a learned sketch, which gives it the random one's guarantee.

    On every matrix, `low_rank` without `oversample` then does at least as well as with either part,
    and `kmeans` keeps the random part's approximation factor. This is MixedSketch, appendix D.1 of
    [Li et al. (2023)](https://arxiv.org/abs/2306.06611). It does not guard regression: use
    `approx_check`.

    Args:
        key: A JAX random key.
        sketch: Of shape (m, n), or a `TwoSidedSketch`. For the latter, both outer sketches grow,
            and new inner sketches are drawn, even for a pair. The paper's Theorem D.2 needs random
            inner sketches, and holds up to their error.
        size: The number of random rows; by default m.

    Returns:
        A sketch of shape (m + size, n), whose first m rows are `sketch`.

    Examples:
        >>> learned = lsketch.DenseSketch(np.eye(4, 40))
        >>> lsketch.mixed_sketch(key, learned, size=12).shape
        (16, 40)
    """
    check_key(key)
    if isinstance(sketch, TwoSidedSketch):
        return _on_both_sides(key, sketch, lambda key, part: mixed_sketch(key, part, size=size))
    return stack(sketch, _random_like(key, sketch, size))


def random_rival(key: PRNGKeyArray, sketch: AnySketch) -> Any:
    """A CountSketch of the shape of `sketch`; if two-sided, one for each side, and inner ones."""
    if isinstance(sketch, TwoSidedSketch):
        return _on_both_sides(key, sketch, _random_like)
    return _random_like(key, sketch)


def _random_like(key: PRNGKeyArray, sketch: Sketch, size: int | None = None) -> Sketch:
    check_sketch(sketch)
    size = sketch.shape[0] if size is None else size
    return count_sketch(key, size, sketch.shape[1], dtype=sketch.dtype)


def _on_both_sides(
    key: PRNGKeyArray, sketches: TwoSidedSketch, change: Callable[[PRNGKeyArray, Sketch], Sketch]
) -> TwoSidedSketch:
    """Applies `change` to both outer sketches, and draws new inner ones."""
    check_two_sided(sketches)
    left_key, right_key, inner_key = jax.random.split(key, 3)
    left, right = change(left_key, sketches.left), change(right_key, sketches.right)
    return two_sided_sketch(inner_key, left, right)
