"""Placement: the ways to choose each row's bucket, which is the position of its non-zero."""
