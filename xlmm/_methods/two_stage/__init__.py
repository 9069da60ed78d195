"""A regression within each subject, then a test over subjects."""
