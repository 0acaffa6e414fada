"""What the programs share: data, methods, timing, reports, and the peers from other libraries."""
