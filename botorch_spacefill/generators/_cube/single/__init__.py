"""Designs on the cube that serve one criterion: covering, the least distance or discrepancy."""
