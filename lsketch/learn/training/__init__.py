"""Gradient descent on a sketch's values, on one device or several."""
