"""From a fit to a null distribution."""
