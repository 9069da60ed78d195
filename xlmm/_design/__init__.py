"""From a formula and labelled trials to matrices."""
