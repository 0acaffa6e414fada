"""The SVD engine, written once for NumPy and JAX. Nothing here imports JAX.

A solve has a start, some steps, and a rule for stopping. There are two iterations:

- Subspace iteration (`iteration.py`) serves `low_rank` and `low_rank_each`. It starts from a sketch
  or an earlier result, and stops after a count or by the estimate of `estimate.py`.
- Block Lanczos serves `svd`. Its loop is in `cycles.py`, and its algebra in `lanczos.py`. It stops
  when the residuals meet the `goal.py`, and `search.py` finds no missed singular value.

`gram.py` solves a batch of matrices with a short side directly, and `clustering.py` learns a wide
sketch from singular vectors. In formulas, `A'` is the conjugate transpose.
"""
