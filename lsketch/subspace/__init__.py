"""The SVD engine, written once for NumPy and JAX. Nothing here imports JAX.

A solve is a start (`starts.py`), a number of steps and a stop. Steps of subspace iteration
(`step.py`) stop at a count, or at the estimated excess (`estimate.py`). Those of block Lanczos
(`lanczos.py`) stop at small residuals (`goal.py`), once a search finds nothing missed
(`search.py`). A batch of matrices with a short side goes through their Gram matrices (`gram.py`).
"""
