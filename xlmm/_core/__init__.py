"""What every step shares: warnings, the saved layout, tiles of features and task graphs."""
