"""What is estimated from a fit and its trials: effects, their intervals, and who made them."""
