"""Threads, signals, BLAS's thread count, Dask tasks, meshes and compiler options."""
