"""From a formula and labelled data to a fit."""
