"""The result of a design algorithm."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Design:
    """Weighted points, and how the algorithm that chose them progressed.

    Attributes:
        points: The ``n x d`` new points, in the order chosen. A baseline is never included.
        weights: Their ``n`` weights. Given a baseline, they are the new points' part of the
            combined rule, so they need not sum to one.
        indices: Their ``n`` rows in the candidates, or None if there were no candidates to
            refer to or the points moved off them.
        trace: The algorithm's criterion after each of its steps.
        gap: For algorithms that optimise weights, the duality gap: the criterion is at most
            this far above its minimum. None otherwise.

    Example:
        >>> from botorch_spacefill import coffee_house
        >>> design = coffee_house([[0.0], [0.4], [1.0]], 2)
        >>> design.indices, design.weights.tolist()
        (tensor([1, 2]), [0.5, 0.5])
    """

    points: Tensor
    weights: Tensor
    indices: Tensor | None
    trace: Tensor
    gap: float | None = None
