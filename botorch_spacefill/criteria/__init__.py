"""Scores of a design."""

from ._covering import covering_radius
from ._imspe import imspe
from ._mmd import squared_mmd
from ._report import DesignReport, design_report
from ._separation import packing_radius, physical_energy

__all__ = [
    "DesignReport",
    "covering_radius",
    "design_report",
    "imspe",
    "packing_radius",
    "physical_energy",
    "squared_mmd",
]
