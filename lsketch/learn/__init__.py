"""Making a sketch from data: `learn_low_rank`, and the stages that it is built from."""

from lsketch.learn.compression import Compressed, compress
from lsketch.learn.greedy import greedy_low_rank, greedy_placement
from lsketch.learn.heavy_rows import find_heavy_rows, heavy_row_sketch, match_rows
from lsketch.learn.inner_product import inner_product_placement
from lsketch.learn.losses import bound_loss, exact_loss, few_shot_loss
from lsketch.learn.one_shot import column_sampling_sketch, exact_svd_sketch, one_shot_sketch
from lsketch.learn.one_sided import learn_low_rank
from lsketch.learn.progress import Progress
from lsketch.learn.regression import learn_embedding, learn_regression
from lsketch.learn.search import search_positions
from lsketch.learn.sharding import shard
from lsketch.learn.system_losses import embedding_loss, regression_loss
from lsketch.learn.systems import Systems, compress_systems
from lsketch.learn.two_sided import learn_two_sided
from lsketch.learn.values import train_values

__all__ = [
    "Compressed",
    "Progress",
    "Systems",
    "bound_loss",
    "column_sampling_sketch",
    "compress",
    "compress_systems",
    "embedding_loss",
    "exact_loss",
    "exact_svd_sketch",
    "few_shot_loss",
    "find_heavy_rows",
    "greedy_low_rank",
    "greedy_placement",
    "heavy_row_sketch",
    "inner_product_placement",
    "learn_embedding",
    "learn_low_rank",
    "learn_regression",
    "learn_two_sided",
    "match_rows",
    "one_shot_sketch",
    "regression_loss",
    "search_positions",
    "shard",
    "train_values",
]
