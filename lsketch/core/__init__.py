"""Checks on input, and wording. Nothing here imports JAX."""
