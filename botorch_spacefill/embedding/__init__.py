"""Potentials and energies: the integrals for each kind of kernel and measure."""

from ._embedding import embedding_method, energy, potential
from ._registry import register_embedding

__all__ = ["embedding_method", "energy", "potential", "register_embedding"]
