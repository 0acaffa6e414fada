"""Losses, and the closed-form scores of moving one non-zero."""
