"""What a surrogate predicts: posteriors at points, and whole paths."""
