"""Threads, signals, BLAS's thread count, timing, Dask tasks, meshes and compiler options."""
