"""Threads, Dask tasks and device meshes."""
