"""The goal of `failure_probability`."""
