"""The truncated SVD of each matrix of a sequence: `low_rank_each`, and the steps that it takes.

A matrix passes through these modules, in this order:

1. `each.py` checks the arguments, and hands the results to JAX.
2. `plan.py` chooses sizes and a route from the first matrix's shape.
3. `chains.py` deals out batches to threads, and records how accurate each result is.
4. `host_routes.py` has a solver for each route, and repeats a solve in double precision if rounding
   matters.
5. On the routes that iterate, `step.py` solves one matrix with the subspace iteration and the
   checks of `attempts.py`. It then updates the `state.py` from which the next matrix starts, and
   perhaps learns a new sketch.

`functional.py` offers step 5 as a pure function for `jit`. Only it and `each.py` import JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
