"""Pictures of designs, scores, quadrature runs and fitted models. Needs the extra ``plot``.

Each function draws on the axes that it is given, or on a new figure, and returns the axes.
Labels are shown as typed: ``$`` starts no formula, and a leading underscore hides nothing.
"""

from .._utils.extras import needs_extra

with needs_extra("plot", "matplotlib", "matplotlib"):
    from ._designs import plot_design, plot_pairs
    from ._distribution import plot_distribution
    from ._failure import plot_failure_boundary, plot_failure_history
    from ._inputs import MAX_PAIRS_DIMENSION as MAX_PAIRS_DIMENSION
    from ._left_out import plot_left_out
    from ._quadrature import plot_quadrature
    from ._scores import plot_potential_gap, plot_scores
    from ._sensitivity import plot_main_effects
    from ._shares import plot_sobol_indices
    from ._trade_off import plot_trade_off

__all__ = [
    "plot_design",
    "plot_distribution",
    "plot_failure_boundary",
    "plot_failure_history",
    "plot_left_out",
    "plot_main_effects",
    "plot_pairs",
    "plot_potential_gap",
    "plot_quadrature",
    "plot_scores",
    "plot_sobol_indices",
    "plot_trade_off",
]
