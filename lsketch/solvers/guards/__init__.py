"""What gives a learned sketch a guarantee."""
