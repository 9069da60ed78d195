"""Which features are neighbours."""
