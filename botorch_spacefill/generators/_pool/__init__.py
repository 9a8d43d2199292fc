"""Designs chosen from a pool of candidates: for tables, and for constrained or finite spaces."""
