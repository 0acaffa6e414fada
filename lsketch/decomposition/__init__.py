"""Decompositions of one matrix to a stated accuracy. NumPy input imports no JAX."""
