"""Measuring a sketch on a user's own matrices: its error, its speed, and the data's drift."""
