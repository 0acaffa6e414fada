"""Making a sketch from data: `learn_low_rank`, and the stages that it is built from."""

from lsketch.learn.compression import Compressed, compress
from lsketch.learn.inner_product import inner_product_placement
from lsketch.learn.losses import bound_loss, exact_loss
from lsketch.learn.one_sided import learn_low_rank
from lsketch.learn.progress import Progress
from lsketch.learn.search import search_positions
from lsketch.learn.values import train_values

__all__ = [
    "Compressed",
    "Progress",
    "bound_loss",
    "compress",
    "exact_loss",
    "inner_product_placement",
    "learn_low_rank",
    "search_positions",
    "train_values",
]
