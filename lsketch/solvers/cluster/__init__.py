# STUB
"""Stub."""
