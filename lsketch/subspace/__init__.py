"""The SVD engine, written once for NumPy and JAX. Nothing here imports JAX.

A solve is a start (`starts.py`), a number of steps (`step.py`) and a stop: a count, the estimated
excess (`estimate.py`) or the change in each value (`variances.py`). A matrix with a short side goes
through its Gram matrix instead (`gram.py`).
"""
