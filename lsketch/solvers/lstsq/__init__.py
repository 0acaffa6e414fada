"""Least squares through a sketch.

`sketch_and_solve.py` solves the sketched problem in place of the true one. The other solvers
iterate on the true problem, and use the sketch only for a preconditioner: a (d, d) matrix R for
which `A R` is nearly orthonormal, so that `R R'` is close to the inverse of `A'A`. They share
`system.py`, for the data and the result, and `optimality.py`, for the test of convergence.
"""
