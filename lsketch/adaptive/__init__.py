"""The truncated SVD of each matrix of a sequence: `low_rank_each`, and the steps that it takes.

A matrix passes through these modules, in this order:

1. `each.py` checks the arguments, and hands the results to JAX.
2. `plan.py` chooses sizes from the first matrix's shape, and `chains.py` one of the routes of
   `on_host.py`. It deals out the `batches.py` to threads.
3. On the iterating route, `step.py` solves one matrix with the subspace iteration and the checks of
   `attempts.py`. It then updates the `state.py` from which the next matrix starts, and perhaps
   learns a new sketch.
4. `precision.py`, which calls that step, repeats it in double precision if rounding matters.
5. `tally.py` records how accurate the result is.

`functional.py` offers step 3 as a pure function for `jit`. Only it and `each.py` import JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
