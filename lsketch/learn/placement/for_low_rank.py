"""The choice of a placement by the `method` of `learn_low_rank` and `learn_two_sided`."""

import functools

from jaxtyping import Array, Float, PRNGKeyArray

from lsketch.learn.data.compression import Compressed
from lsketch.learn.objectives.losses import at_rank, exact_loss
from lsketch.learn.objectives.scores import Bound
from lsketch.learn.options import LearningOptions
from lsketch.learn.placement.dense import dense_sketch
from lsketch.learn.placement.inner_product import inner_product_placement
from lsketch.sketches.base import Sketch
from lsketch.sketches.random import draw_sparse_on_host, identity_sketch, in_layers


def place_for_low_rank(
    place_key: PRNGKeyArray,
    search_key: PRNGKeyArray,
    method: str,
    data: Compressed,
    mean: Float[Array, "n width"] | None,
    rank: int,
    options: LearningOptions,
) -> Sketch:
    """The sketch before its values are trained. Only "inner_product" reads the mean matrix."""
    height = data.rows.shape[1]
    dtype = data.rows.dtype
    if method == "dense":
        return dense_sketch(place_key, data, rank, options.size)
    if options.size >= height:
        return identity_sketch(options.size, height, dtype, options.nonzeros)
    if method == "inner_product":
        place = functools.partial(inner_product_placement, a=mean, rank=rank)
        return in_layers(place_key, place, options.size, options.nonzeros)
    if method == "greedy" and options.greedy_loss == "exact":
        return options.greedy_by_loss(place_key, at_rank(exact_loss, rank), data)
    if method == "greedy":
        return options.greedy(place_key, Bound(rank), data)
    start = draw_sparse_on_host(place_key, options.size, height, dtype, options.nonzeros)
    if method == "search":
        return options.search(search_key, Bound(rank), start, data)
    return start
