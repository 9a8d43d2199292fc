"""Two Markov samplers, and the `stages` that they share.

`chains` fill one region, and learn its shape from each other. `walks` put one point in each of
thousands of slices, all at once, as `search` directs.
"""
