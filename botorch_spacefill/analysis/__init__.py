"""What a fitted model says about some of its inputs: averages over them, and their importance."""

from ._marginal import marginalize
from ._sobol import sobol_indices

__all__ = ["marginalize", "sobol_indices"]
