"""k-means through a sketch."""
