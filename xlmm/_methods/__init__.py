"""Whole analyses, composed from the steps."""
