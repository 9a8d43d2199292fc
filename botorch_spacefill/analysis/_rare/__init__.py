"""Events too rare for a plain sample: their probabilities, and the points that decide them."""
