"""Least squares through a sketch.

Each algorithm of the papers is the first function of its file. `sketch_and_solve.py` solves the
sketched problem in place of the true one. The others iterate on the true problem, and use the
sketch only for a preconditioner: a (d, d) matrix R for which `A R` is nearly orthonormal, so that
`R R'` is close to the inverse of `A'A`. They run in JAX, and share `system.py`.

`conjugate_gradients.py` reaches LAPACK's accuracy, in NumPy or in JAX. It serves `lstsq.py`, which
chooses its own preconditioner and never imports JAX, and `least_squares.py`, which takes a sketch.
In NumPy, both multiply by `operators/tall.py`.
"""
