"""Learning a sketch from training matrices.

The `learn_*` functions are in low_rank.py, two_sided.py, regression.py and embedding.py. Each
checks its options (options.py), and then runs up to three stages:

1. It reads the matrices (training_set.py) and compresses them (compression.py, systems.py).
2. It chooses the bucket of each row (greedy.py, position_search.py, inner_product.py,
   heavy_rows.py, wide.py).
3. It trains the sketch's values by gradient descent (values.py), perhaps on a mesh (sharding.py).

losses.py has the low-rank losses. scores.py and system_scores.py give the change in a loss when
one non-zero moves. baselines.py has the methods that the papers compare with.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
