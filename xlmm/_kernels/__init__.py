"""Compiled routines on NumPy arrays."""
