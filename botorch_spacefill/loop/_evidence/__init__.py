"""The evidence of a model, from a surrogate of its log-likelihood."""
