"""What the programs share: data, methods, peers, timing and reports."""
