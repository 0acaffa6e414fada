"""`low_rank_each` on a Dask cluster. Other functions take a Dask matrix as it is."""

from lsketch.distributed.each import low_rank_each

__all__ = ["low_rank_each"]
