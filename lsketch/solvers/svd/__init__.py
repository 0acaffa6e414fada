"""The parts of the truncated SVD through a sketch."""
