"""One configuration for each experiment and data set."""
