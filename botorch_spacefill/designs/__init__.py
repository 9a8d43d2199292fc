"""Algorithms that choose points and weights."""

from ._coffee_house import coffee_house
from ._design import Design

__all__ = [
    "Design",
    "coffee_house",
]
