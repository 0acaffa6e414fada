"""One configuration for each experiment and data set.

docs/explanation/papers.md lists the papers that they name.
"""
