"""Factorisations, guarded against hangs, wild scales and derivatives that are not finite."""
