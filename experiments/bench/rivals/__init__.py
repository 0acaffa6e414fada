"""Methods that the benchmark alone needs."""
