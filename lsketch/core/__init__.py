"""Input checks, dtypes, memory layout and shared wording. Importing them does not load JAX."""
