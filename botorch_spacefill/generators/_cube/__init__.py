"""Designs on the unit cube.

The searches take thousands of steps on small arrays, where the cost of a call outweighs the
arithmetic, so they run in NumPy on the CPU.
"""
