"""Kernels as sums of products of atoms, and each atom's closed forms."""
