"""The next runs, for goals that are given by name."""

from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import torch
from botorch.acquisition import (
    AcquisitionFunction,
    GenericMCObjective,
    LogExpectedImprovement,
    qLogNoisyExpectedImprovement,
)
from botorch.acquisition.logei import qLogProbabilityOfFeasibility
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.objective import GenericMCMultiOutputObjective
from botorch.acquisition.multi_objective.parego import qLogNParEGO
from botorch.models.model import Model
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.multi_objective import is_non_dominated
from torch import Tensor

from .._utils.inputs import TensorLike, as_count, as_tensor, check_size
from .._utils.random import resolve_seed, seeded
from .._utils.rows import new_rows
from ..measures import Measure
from ..measures._convert import MeasureLike
from ..models import Surrogate
from ..models._searching import search_model
from ..spaces._view import read_fixed
from ._goals import Goals, Limits, Outputs, Targets, read_goals
from ._optimize import MAX_BATCH_POINTS, optimize_acqf_space, read_space, taken_by
from ._runs import runs_of

_DRAWS, _HYPERVOLUME_DRAWS = 128, 32
# Once no improvement is left, BoTorch's fat tails would rank a run that is sure to miss a limit
# above a good one that meets it. These tails are thin, and steeper at a limit.
_WITH_LIMITS = {"fat": False, "tau_relu": 1e-3, "eta": 1e-4}
_MOST_FOR_HYPERVOLUME = 3  # Its cost grows exponentially with the number of aims.
_MARGIN = 0.25  # The reference point lies so far behind the Pareto set, in its ranges.
_SPACING, _SPACING_SHARE = 0.05, 0.5  # In a crowded space, it is this share of an even design's.
_ROUNDED = 2e-3  # A run sheet's rounding may take a run so far outside its space.
_STAND_INS = 8  # So many points stand in for the runs, if there are none.


def suggest(
    model: Model,
    space: MeasureLike,
    q: int = 1,
    *,
    maximize: Outputs = None,
    minimize: Outputs = None,
    target: Targets = None,
    limits: Limits = None,
    X_pending: TensorLike | None = None,
    shared: Sequence[int | str] | None = None,
    fixed_features: Mapping[Any, Any] | None = None,
    X_avoid: TensorLike | None = None,
    allow_repeats: bool = False,
    seed: int | None = None,
) -> Tensor:
    """Return the q runs of a space that should bring you nearest to your goals.

    It builds one of BoTorch's acquisition functions, and calls :func:`optimize_acqf_space`. With
    one goal g, that is the expected improvement on the runs so far::

        E[max(g(x) - max g(runs), 0), if x meets the limits]

    With two or three goals it is the expected gain in hypervolume, and with more it is the
    improvement in a random scalarisation. Until some run meets the limits, it is the chance of
    meeting them. To maximise or minimise one output without limits, a surrogate that cannot tell
    its best runs apart is first fitted again, on a scale that stretches the good end.

    No run is repeated, and places where runs fail are avoided. The points keep about 5% of a range
    from each other and from the pending ones, unless their labels differ or there is no room.

    Args:
        model: A model from :func:`fit_surrogate`, or any BoTorch model of the space's points.
        space: The space or the candidates, as in :func:`optimize_acqf_space`.
        q: The number of runs.
        maximize: The name or the position of an output to make large, or a list of those.
        minimize: The same, to make small.
        target: ``{output: value}``, to bring outputs near values.
        limits: ``{output: (lower, upper)}``, with None for no limit.
        X_pending: Points, or a table, that are being run and have no results yet.
        shared: The columns that take one value for the whole batch, as a plate's temperature does.
        fixed_features: The value or label at which to hold each of some columns.
        X_avoid: Other points, or a table, that are never returned.
        allow_repeats: Whether a run may be chosen again, as a replicate.
        seed: Fixes the result. By default one is drawn from torch's global generator.

    Returns:
        `q x d` points. ``space.to_table`` makes a run sheet of them.

    Example:
        >>> from botorch_spacefill import draw_design, fit_surrogate, suggest
        >>> space = {"T": range(20, 81)}
        >>> T = draw_design(space, 8, seed=0)
        >>> model = fit_surrogate(T, {"yield": T[:, 0], "impurity": T[:, 0] / 20}, space)
        >>> suggest(model, space, maximize="yield", limits={"impurity": (None, 2.98)}).item()
        59.0
    """
    goals = read_goals(model, maximize, minimize, target, limits)
    q, seed = as_count(q, "q", least=1, most=MAX_BATCH_POINTS), resolve_seed(seed)
    with torch.inference_mode(False), torch.no_grad():
        measure, runs = space_and_runs(model, space)
        pending = runs[:0] if X_pending is None else measure._read(X_pending, "X_pending").to(runs)
        check_size("The number of pending points", len(pending), MAX_BATCH_POINTS)
        runs = _incumbents(measure, runs, fixed_features, seed)
        with seeded(seed, runs.device):
            function = _acquisition(model, goals, runs, pending, q)
    # Pending points hide nothing of the improvement once the model is sure, so spacing must.
    spacing = min(
        _SPACING, _SPACING_SHARE * (q + len(pending)) ** (-1 / max(measure._freedom(), 1))
    )
    return optimize_acqf_space(
        function,
        measure,
        q,
        shared=shared,
        fixed_features=fixed_features,
        X_avoid=X_avoid,
        allow_repeats=allow_repeats,
        spacing=spacing,
        seed=seed,
    )[0]


def space_and_runs(model: Model, space: MeasureLike) -> tuple[Measure, Tensor]:
    """Return a space as the model reads it, and the distinct points that the model has seen."""
    measure = read_space(space, SimpleNamespace(model=model))
    runs = new_rows(torch.from_numpy(runs_of(model, measure.dim)))
    return measure, runs.to(taken_by(model, measure))


def runs_within(measure: Measure, runs: Tensor) -> Tensor:
    """A table of candidates need not list the runs, so it keeps them all."""
    is_table = measure._simplify() is measure and measure._as_discrete() is not None
    if is_table or not len(runs):
        return runs
    return runs[measure._contains(runs.to(measure.device, torch.float64), _ROUNDED).to(runs.device)]


def _incumbents(measure: Measure, runs: Tensor, fixed_features: Any, seed: int) -> Tensor:
    """Return the points to improve on: the runs, with any fixed values, that lie in the space.

    A run that is out of reach would leave no improvement but by chance, where the model knows
    least.
    """
    fixed = read_fixed(fixed_features, measure._description)

    def held(X: Tensor) -> Tensor:
        for column, value in fixed.items():
            X = X.index_fill(
                1, X.new_tensor([column]).long(), float(as_tensor(value, "fixed_features"))
            )
        return new_rows(X)

    within = runs_within(measure, held(runs)) if len(runs) else runs
    return within if len(within) else held(measure.sample(_STAND_INS, seed).to(runs))


def _acquisition(
    model: Any, goals: Goals, runs: Tensor, pending: Tensor, q: int
) -> AcquisitionFunction:
    is_simple = len(goals.aims) == 1 and goals.aims[0].target is None and not goals.limits
    places = goals.outputs
    if isinstance(model, Surrogate):
        model = search_model(model, places, goals.aims[0].sign if is_simple else 0.0)
        places, runs, pending = list(range(len(places))), runs.double(), pending.double()
    posterior = model.posterior(runs[:, None])
    means = posterior.mean.reshape(len(runs), -1, model.num_outputs).mean(1)[:, places]
    if is_simple and q == 1 and not len(pending) and isinstance(model, Surrogate):
        is_up = goals.aims[0].sign > 0
        return LogExpectedImprovement(model, means.max() if is_up else means.min(), maximize=is_up)

    # BoTorch smooths its maxima and its limits by amounts that suit outcomes of variance 1.
    variances = posterior.variance.reshape(len(runs), -1, model.num_outputs).mean((0, 1))[places]
    units = (means.var(0, correction=0) + variances).sqrt().clamp_min(1e-150)
    constraints = [_constraint(places[j], sign / units[j], value) for j, sign, value in goals.edges]
    options: dict[str, Any] = {
        "X_pending": pending if len(pending) else None,
        "constraints": constraints or None,
        "sampler": SobolQMCNormalSampler(torch.Size([_DRAWS])),
    }
    if not goals.aims or not (is_met := goals.are_met(means)).any():
        return qLogProbabilityOfFeasibility(model, **options)
    centres, units = goals.worth(means).mean(0), units[[aim.output for aim in goals.aims]]

    def worth(samples: Tensor, X: Tensor | None = None) -> Tensor:
        return ((goals.worth(samples[..., places]) - centres) / units).squeeze(-1)

    options |= {"X_baseline": runs, "prune_baseline": True}
    if len(goals.aims) == 1:
        objective = GenericMCObjective(worth)
        options |= _WITH_LIMITS if constraints else {}
        return qLogNoisyExpectedImprovement(model, objective=objective, **options)
    options["objective"] = GenericMCMultiOutputObjective(worth)
    if len(goals.aims) > _MOST_FOR_HYPERVOLUME:
        return qLogNParEGO(model, **options)
    options["sampler"] = SobolQMCNormalSampler(torch.Size([_HYPERVOLUME_DRAWS]))
    reference = _reference_point(goals, goals.worth(means[is_met]), units)
    return qLogNoisyExpectedHypervolumeImprovement(model, (reference - centres) / units, **options)


def _constraint(output: int, factor: Tensor, value: float) -> Callable[[Tensor], Tensor]:
    return lambda samples: factor * (samples[..., output] - value)


def _reference_point(goals: Goals, worths: Tensor, units: Tensor) -> Tensor:
    """Return the least worth that counts in each aim: its limit, or a little below the front."""
    worst, best = worths[is_non_dominated(worths)].aminmax(dim=0)
    reference = worst - _MARGIN * (best - worst).maximum(units)
    for k, aim in enumerate(goals.aims):
        if aim.output in goals.limits:
            least = aim.worth(worths.new_tensor(goals.limits[aim.output])).min()
            reference[k] = least if least.isfinite() else reference[k]
    return reference
