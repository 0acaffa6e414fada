"""Guarantees for a learned sketch: from a random sketch beside it, or proven for one matrix."""
