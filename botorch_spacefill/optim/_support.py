"""The part of a distribution's support that a search covers."""

from dataclasses import replace

import torch

from .._tables.description import Description
from .._utils.random import sobol
from ..analysis._rare.scores import Scores
from ..measures import DiscreteMeasure, Measure
from ..measures._support import SAMPLE_SEED, list_support
from ..spaces import DesignSpace
from ..spaces._view import view_of

_FAR = 1e-9  # A range ends at this quantile.
_DECADES = 1e3  # A positive range whose ends differ by more is searched in its logarithm.
_CANDIDATES, _WIDEST = 2**15, 2.0


def searchable(measure: Measure) -> Measure:
    """Return a space or a table for any other measure.

    Independent columns give a box. The box of dependent ones would hold combinations that never
    occur, so they give candidates.
    """
    simple, view = measure._simplify(), view_of(measure)
    if (view and not view.is_product) or simple._is_solid_box() or list_support(simple):
        return measure
    measure._check_probability("A search")
    space = _box(measure)
    return _candidates(measure) if space is None else space


def _box(measure: Measure) -> Measure | None:
    if len(measure._simplify()._blocks()) < measure.dim:
        return None
    ends, levels, columns = [], {}, list(measure._description.columns)
    far = torch.tensor([[_FAR], [1 - _FAR]], dtype=torch.float64, device=measure.device)
    for j, column in enumerate(columns):
        line = measure._marginal([j])._simplify()
        if listed := list_support(line):
            levels[j] = listed.points[:, 0].unique().tolist()
            ends.append(line._box()[:, 0])
        elif line._is_parametric() or column.log:
            # A density may be infinite at its end, and the function undefined there.
            own = line._box() if column.log or line._is_uniform_box() else line._quantile(far)
            ends.append(own[:, 0])
            columns[j] = replace(column, log=column.log or bool(0 < _DECADES * own[0] < own[1]))
        else:
            return None
    labelled = measure._description.categorical
    return DesignSpace(
        torch.stack(ends, 1).detach().to(measure.dtype),
        discrete_dims={j: own for j, own in levels.items() if j not in labelled},
        cat_dims={j: own for j, own in levels.items() if j in labelled},
        log_dims=[j for j, column in enumerate(columns) if column.log and j not in levels],
    )._described(Description(tuple(columns)))


def _candidates(measure: Measure) -> Measure:
    """Their normal scores are stretched by up to `_WIDEST`, which takes some into the tails."""
    if (scores := Scores.of(measure)) is None:
        X = measure._frugal_sample(_CANDIDATES, SAMPLE_SEED)
    else:
        u = sobol(_CANDIDATES, scores.dim + 1, SAMPLE_SEED, measure.device)
        X, is_feasible = scores(_WIDEST ** u[:, :1] * torch.special.ndtri(u[:, 1:]))
        X = X[is_feasible]
    points = X.detach().to(measure.dtype)
    return DiscreteMeasure(points)._described(measure._description.as_listed())
