"""A run's running sums: errors, ages, delays and their tails."""
