"""Maximise an acquisition function within a space."""

from ._optimize import optimize_acqf_space

__all__ = ["optimize_acqf_space"]
