"""Fits and results in words."""
