"""What a sketch is worth on a user's own matrices: its error, its speed, and drift."""
