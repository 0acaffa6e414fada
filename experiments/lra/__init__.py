"""Low-rank approximation by each method, on held-out matrices."""
