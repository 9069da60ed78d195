"""From a null distribution to corrected p-values."""
