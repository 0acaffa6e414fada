"""Dask arrays, worked on block by block. See docs/clusters.md.

There is nothing to call here: `sketch @ a`, `low_rank`, `regress`, `frequent_directions` and
`select_columns` hand a Dask array over by themselves. Dask is imported only then.
"""

from lsketch.distributed import products, solvers  # noqa: F401  (they register the twins)

__all__: list[str] = []
