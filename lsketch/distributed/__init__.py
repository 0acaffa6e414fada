"""Dask arrays, worked on block by block. See docs/clusters.md.

There is nothing to call here: `sketch @ a`, `low_rank`, `regress`, `frequent_directions` and
`select_columns` hand a Dask array over by themselves, and so does `low_rank_two_sided`. Dask is
imported only then.
"""

from lsketch.distributed import products, solvers, two_sided  # noqa: F401  (they register the twins)

__all__: list[str] = []
