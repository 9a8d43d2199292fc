"""What any fitted model believes about its function, in the one form that the analyses ask for."""

from typing import Any

from ...measures import Measure
from ...quadrature._model.reader import members, read_or_fall_back
from ...quadrature._nodes import node_values
from .base import Belief
from .gp import beliefs_of
from .posterior import PosteriorBelief


def read_beliefs(model: Any, measure: Measure) -> list[Belief]:
    """Return copies of a model's independent parts, in the order of its outputs."""
    return [belief for member in members(model) for belief in _of_member(member, measure)]


def _of_member(member: Any, measure: Measure) -> list[Belief]:
    return read_or_fall_back(
        member,
        measure,
        lambda reading: beliefs_of(reading, measure),
        lambda reason: [PosteriorBelief(v, measure, reason) for v in node_values(member, measure)],
    )
