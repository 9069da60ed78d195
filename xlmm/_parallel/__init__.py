"""Tiles of features, task graphs and memory checks. No statistics."""
