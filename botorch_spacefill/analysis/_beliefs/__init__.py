"""What any fitted model believes about its function, in the one form that the analyses ask for."""

from typing import Any

from ...measures import Measure
from ...quadrature._model.process import Unreadable
from ...quadrature._model.reader import can_fall_back, members, read_parts
from ...quadrature._nodes import node_values
from .base import Belief
from .posterior import PosteriorBelief
from .process import ProcessBelief
from .surrogate import surrogate_beliefs


def read_beliefs(model: Any, measure: Measure) -> list[Belief]:
    """Return copies of a model's independent parts, in the order of its outputs."""

    def of_posterior(member: Any, error: Unreadable) -> list[Belief]:
        reason = can_fall_back(member, error)
        return [PosteriorBelief(each, measure, reason) for each in node_values(member, measure)]

    return [
        belief
        for member in members(model)
        for belief in read_parts(
            member,
            measure.dim,
            lambda surrogate: surrogate_beliefs(surrogate, measure),
            lambda process: ProcessBelief(process, measure),
            of_posterior,
        )
    ]
