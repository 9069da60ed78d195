"""Overlap correction: one regression on a continuous recording, with a column for each predictor and lag."""
