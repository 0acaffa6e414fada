"""The benchmark, with a module for each part."""
