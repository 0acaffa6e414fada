"""Training sets, and their compressed forms."""
