"""Shapley effects of a fitted model's posterior mean."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import Module

from .._utils.inputs import check_size
from .._utils.progress import progress
from .._utils.threads import quietly
from ..measures import Measure
from ..measures._base import REPLICATES
from ..measures._convert import MeasureLike
from ..quadrature._pairing import as_model, measure_for
from ._beliefs import read_beliefs
from ._beliefs.base import Belief
from ._beliefs.several import Outline, check_outputs, joined_errors, q_squared_notes, side_by_side
from ._estimate import Estimate, StandardErrors
from ._shares.chains import chain_effects, draw_chains, warn_of_short_tables
from ._shares.errors import MAX_INTERVAL_GROUPS
from ._shares.groups import Groups, GroupsLike
from ._shares.sampling import power_of_two
from ._shares.trust import FINE_ROUNDING, above_rounding, rounding_of, varies
from ._shares.variances import Division

_EVALUATIONS, _COSTLY_EVALUATIONS = 2**17, 2**14
_LEAST_ROWS = 64  # Of a replicate.
_MOST_DRAWN_ROWS = 2048
_CORRECTED = 8  # One chain in so many corrects a rough mean.


@torch.no_grad()
def shapley_effects(
    model: Module, measure: MeasureLike, *, groups: GroupsLike | None = None
) -> Estimate:
    """Return each input's fair share of the variance of a model, even if the inputs are dependent.

    For the posterior mean f, let ``c(u) = Var(E[f | x_u]) / Var(f)`` be the share that the inputs u
    explain. The effect of input j is what it adds, on average over all orders of the inputs::

        effect_j = mean over orders of c(j and those before it) - c(those before it)

    The effects sum to one. With independent inputs, each lies between the first-order and the total
    Sobol' index. An input that f ignores still gets a share if it reveals one that f uses.

    They are exact where :func:`sobol_indices` is. Otherwise they are estimated from 131,000 points
    or more; the result is then `approximate`, and its interval includes that error. Inputs are
    drawn given the others exactly under normal distributions and copulas, and among forbidden
    combinations. Under constraints and mixtures they come from the nearest point in each of four
    samples. The four show how much such donors bias the effects; that bias is removed, and is also
    added to the interval. A table of rows is taken for a sample of the inputs, unless it holds at
    least half of all the combinations of its values.

    The limits are 100 inputs or groups, and 256 outputs. A leave-one-out Q² below 0.7 gets a
    warning. The members of an ensemble are pooled.

    Args:
        model: Any model that `integrate` takes.
        measure: A `DesignSpace`, bounds, a distribution or any probability measure, in raw units.
        groups: Lists of inputs, by position or name, that each count as one input; or a dict of
            such lists, which names them. The other inputs follow, each by itself.

    Returns:
        An :class:`Estimate` of shape `batch x m x d`. It prints as a table.

    Example:
        >>> from botorch_spacefill import GaussianMeasure, draw_design, fit_surrogate
        >>> from botorch_spacefill import shapley_effects
        >>> measure = GaussianMeasure([0, 0], [[1, 0.6], [0.6, 1]])
        >>> X = draw_design(measure, 16, seed=0)
        >>> model = fit_surrogate(X, X[:, 0], measure, noisy=False)
        >>> shapley_effects(model, measure).value.round(decimals=2)
        tensor([[0.8200, 0.1800]], dtype=torch.float64)
    """
    model = as_model(model)
    measure = measure_for(model, measure)
    chosen = Groups.read(groups, measure, "shapley_effects")
    remedy = "Join some of them with `groups`."
    check_size("The number of inputs", len(chosen.columns), MAX_INTERVAL_GROUPS, remedy)
    beliefs = read_beliefs(model, measure)
    check_outputs(beliefs)
    warn_of_short_tables(measure, chosen)
    outline, chains = Outline.of(beliefs), _Chains(measure, chosen)
    parts = [_effects(belief, chosen, chains) for belief in beliefs]
    value = side_by_side([part.value for part in parts], 1)
    outline.warn_if_poor("these effects", value.sum(-1))
    approximate = any(part.approximate for part in parts)
    return Estimate(
        value,
        joined_errors(
            [p.errors.at_least(b.ignorance(), 1) for p, b in zip(parts, beliefs, strict=True)], 1
        ),
        freedom=outline.freedom,
        dtype=outline.dtype,
        limits=(0.0, 1.0),
        labels=[outline.names, chosen.names],
        approximate=approximate,
        notes=q_squared_notes(outline.q_squared) + ["(estimated)"] * approximate,
    )


class _Chains:
    """The chains of all the replicates, which the outputs share."""

    def __init__(self, measure: Measure, groups: Groups) -> None:
        self.measure, self.groups = measure, groups
        evaluations = _COSTLY_EVALUATIONS if measure._is_costly() else _EVALUATIONS
        self.length = len(groups.columns) + 1
        self.rows = max(
            power_of_two(3 * evaluations // (2 * REPLICATES * self.length)), _LEAST_ROWS
        )

    @cached_property
    def replicates(self) -> list[tuple[Tensor, Tensor]]:
        indices = progress(range(REPLICATES), "Shapley effects")
        return [draw_chains(self.measure, self.groups, self.rows, index) for index in indices]

    def few(self, points: int) -> tuple[Tensor, Tensor]:
        """Return one branch of each replicate's first chains, with about so many points in all."""
        rows = power_of_two(min(points // self.length, _MOST_DRAWN_ROWS) // REPLICATES)
        X, steps = (torch.cat([each[k][:rows] for each in self.replicates]) for k in range(2))
        return X[:, :, 0], steps


class _Effects(NamedTuple):
    value: Tensor
    errors: StandardErrors
    approximate: bool


def _effects(belief: Belief, groups: Groups, chains: _Chains) -> _Effects:
    X, steps = chains.few(belief.budget())
    own, drawn = (_shares(chain_effects(values[..., None], steps)[0]) for values in belief.draws(X))
    changes = drawn - own
    is_listed = groups.are_listed(belief.measure) and not belief.measure._samples_within()
    if (blocks := groups.of_blocks()) is not None and is_listed:
        with quietly():  # It would warn of nodes, which are then not used.
            exact, approximate = belief.exact(groups.blocks, Division(blocks, "shapley"))
        if exact is not None and not approximate and rounding_of(exact) <= FINE_ROUNDING:
            value = belief.pooled(_shares(above_rounding(exact, belief).shapley))
            return _Effects(value, StandardErrors.of(changes), False)

    parts, bias = _without_bias(*_replicated(belief, chains).unbind(1))
    effects, whole = parts.mean(0), parts.mean(0).sum(-1)
    # An estimate may be negative, though no effect is.
    value = _shares(effects.clamp_min(0) * varies(whole.clamp_min(0), belief)[..., None])
    return _Effects(
        value,
        StandardErrors(*(s.hypot(bias) for s in StandardErrors.of(changes, _shares(parts)))),
        True,
    )


def _without_bias(unbiased: Tensor, steady: Tensor) -> tuple[Tensor, Tensor]:
    """Combine the replicates' two estimates, and return the gap between their shares too.

    The steady estimate moves toward the noisier one by the part of their gap that is not chance,
    ``1 - |standard error of the gap|^2 / |gap|^2``. The whole gap counts as an error, since a bias
    may hide in the rest of it.
    """
    gaps = _shares(unbiased) - _shares(steady)
    chance, size = gaps.var(0).sum(-1, True) / REPLICATES, gaps.mean(0).square().sum(-1, True)
    share = (1 - chance / size.clamp_min(1e-300)).clamp_min(0)
    return steady.lerp(unbiased, share), gaps.mean(0)


def _replicated(belief: Belief, chains: _Chains) -> Tensor:
    """Return each replicate's two estimates. A rough mean's are corrected on a few chains."""
    X, steps = map(torch.stack, zip(*chains.replicates, strict=True))
    rough = belief.rough_mean(X.flatten(0, -2))
    rows = chains.rows if rough is None else chains.rows // _CORRECTED

    def on(values: Tensor, rows: int) -> Tensor:
        values = values.unflatten(-1, (REPLICATES, -1, *X.shape[2:4]))[..., :rows, :, :]
        return chain_effects(values, steps[:, :rows]).movedim(-2, 0)

    means = [belief.pooled(belief.mean(points[:rows].flatten(0, -2))) for points in X]
    effects = on(torch.cat(means, -1), rows)
    return effects if rough is None else effects + on(rough, chains.rows) - on(rough, rows)


def _shares(effects: Tensor) -> Tensor:
    whole = effects.sum(-1, keepdim=True)
    return effects / whole.where(whole > 0, 1.0)
