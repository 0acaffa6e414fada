"""The truncated SVD through one sketch (`low_rank.py`), or a sketch of each side of the matrix."""
