"""Sobol' indices of a fitted model's posterior mean."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import torch
from botorch.exceptions import UnsupportedError
from botorch.exceptions.warnings import InputDataWarning, NumericsWarning
from gpytorch.means import LinearMean
from torch import Tensor
from torch.nn import Module

from .._utils.classes import CALL, behaves_as
from .._utils.inputs import check_size
from ..embedding._expand import expand
from ..embedding._formulas.factors import Linear
from ..embedding._formulas.form import Term
from ..embedding._formulas.stationary import Categorical
from ..measures import Measure
from ..measures._convert import MeasureLike
from ..models import Surrogate
from ..models._average import Average
from ..quadrature._integrate import as_sample_size
from ..quadrature._model.check import checked_latent
from ..quadrature._model.image import ModelImage, check_dimension, join, split
from ..quadrature._model.process import Process, Unreadable
from ..quadrature._model.reader import can_fall_back, join_outputs, members, read_member
from ..quadrature._model.variants import TaskMean, is_constant
from ..quadrature._nodes import node_values
from ..quadrature._pairing import measure_for
from ..quadrature._surrogate import Averaging
from ._sampling import sample_rows, sampled_variances
from ._variances import Expansion, Variances, exact_variances

MAX_SENSITIVITY_INPUTS = 1000

_FINE_ROUNDING, _MOST_ROUNDING = 1e-6, 1e-3  # As shares of the variance. Past the last, we sample.
# An output that varies by less than so many units in its last place may be a constant; and so may
# one that varies by less than this share of its size, if large terms cancelled when it was made.
_DOUBTFUL_PLACES, _CANCELLED = 16, 1e-10
_SHOWN_PAIRS, _LEAST_SHOWN_PAIR = 10, 5e-4
_SHOWN_TABLES = 8
_BLOCK_POINTS = 1024


@dataclass(frozen=True, repr=False)
class SobolIndices:
    """The result of `sobol_indices`: shares of the variance. It prints as a table.

    For an ensemble, the last batch dimension runs over its members, and the table has their mean.

    Attributes:
        first_order: `batch x m x d`; the share of each input alone.
        total: `batch x m x d`; the share of each input, with all its interactions.
        second_order: `batch x m x d x d`; the share of each pair beyond those of its two inputs.
            It is symmetric, and its diagonal is zero.
        variance: `batch x m`; that of the posterior mean over the measure, in raw units. Where it
            is zero, so are the indices.
        names: The names of the inputs.
        approximate: Whether any index is an estimate, as a warning has then said.
        is_ensemble: Whether the model is an ensemble.
    """

    first_order: Tensor
    total: Tensor
    second_order: Tensor
    variance: Tensor
    names: tuple[str, ...]
    approximate: bool
    is_ensemble: bool

    def _pooled(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the three kinds of index, averaged over the members of an ensemble."""
        if not self.is_ensemble:
            return self.first_order, self.total, self.second_order
        return self.first_order.mean(-3), self.total.mean(-3), self.second_order.mean(-4)

    def __repr__(self) -> str:
        indices = self._pooled()
        shape, tables = indices[0].shape[:-1], []
        for place, _ in zip(product(*map(range, shape)), range(_SHOWN_TABLES), strict=False):
            batch = f", batch {list(place[:-1])}" if place[:-1] else ""
            title = [f"output {place[-1]}{batch}"] * (shape.numel() > 1)
            tables.append("\n".join(title + self._table(*(part[place] for part in indices))))
        notes = [f"({shape.numel() - len(tables)} more tables)"] * (shape.numel() > len(tables))
        notes += ["(means over the ensemble)"] * self.is_ensemble
        return "\n".join(["\n\n".join(tables), *notes, *["(estimated)"] * self.approximate])

    def _table(self, first: Tensor, total: Tensor, pairs: Tensor) -> list[str]:
        names, d = self.names, len(self.names)
        rows = [("input", "first order", "total")]
        rows += [(n, f"{a:.3f}", f"{b:.3f}") for n, a, b in zip(names, first, total, strict=True)]
        values, places = pairs.triu().flatten().topk(min(_SHOWN_PAIRS, d * d))
        strong = [
            (f"{names[place // d]}, {names[place % d]}", f"{value:.3f}", "")
            for value, place in zip(values.tolist(), places.tolist(), strict=True)
            if value >= _LEAST_SHOWN_PAIR
        ]
        rows += [("strongest pairs", "second order", ""), *strong] * bool(strong)
        width = max(len(row[0]) for row in rows)
        return [f"{name:<{width}}{a:>14}{b:>8}".rstrip() for name, a, b in rows]


@torch.no_grad()
def sobol_indices(
    model: Module, measure: MeasureLike, *, num_samples: int | None = None
) -> SobolIndices:
    """Return the shares of the variance of a model's posterior mean that are due to each input.

    For the posterior mean f, and independent inputs x drawn from the measure::

        first_order_j = Var(E[f | x_j]) / Var(f)
        total_j = 1 - Var(E[f | all inputs but x_j]) / Var(f)
        second_order_jk = Var(E[f | x_j, x_k]) / Var(f) - first_order_j - first_order_k

    None is negative. They describe the posterior mean and leave out its uncertainty, so they are
    as good as the fit is. They carry no gradients. An output that is constant to rounding gets a
    warning.

    They are exact for sums of products of 1-D kernels, such as those of a `Surrogate`,
    `SingleTaskGP` and `MixedSingleTaskGP`. For any other model, a radial Matern kernel's included,
    they are estimated from quasi-random points, to about 0.01, with a ``NumericsWarning``. The
    limits are 1,000 inputs and 10,000 observations; past 2^27 numbers in memory, the exact rule
    gives way to the estimate.

    Args:
        model: Any model that `integrate` takes.
        measure: Bounds, a distribution or a probability measure with independent inputs, in raw
            units. For categories, use a `DesignSpace` with `cat_dims`.
        num_samples: The size of each of the 2 d + 2 samples of an estimate; 2^24 points in all at
            most. By default it is 1,024 to 16,384, and less for more inputs.

    Returns:
        `first_order` and `total`, each `batch x m x d`, and `second_order`, `batch x m x d x d`;
        with the `variance` itself and whether they are `approximate`. It prints as a table.

    Example:
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_spacefill import sobol_indices
        >>> X = torch.cartesian_prod(*[torch.linspace(0, 1, 8, dtype=torch.float64)] * 2)
        >>> Y = X[:, :1] * X[:, 1:]
        >>> model = SingleTaskGP(X, Y, train_Yvar=torch.full_like(Y, 1e-6))
        >>> sobol_indices(model, [[0, 0], [1, 1]])
        input             first order   total
        x1                      0.428   0.572
        x2                      0.428   0.572
        strongest pairs  second order
        x1, x2                  0.143
    """
    measure, num_samples = measure_for(model, measure), as_sample_size(num_samples)
    check_size("The number of inputs", measure.dim, MAX_SENSITIVITY_INPUTS)
    lines, parts = independent_lines(measure, "sobol_indices"), []
    for member in members(model):
        if isinstance(member, Surrogate):
            parts += _from_surrogate(member, measure, lines, num_samples)
            continue
        try:
            processes = read_member(member, measure.dim)
            parts += [_from_parts(each, measure, lines, num_samples) for each in processes]
        except Unreadable as error:
            reason = can_fall_back(member, error)
            for values in node_values(member, measure):
                variances = _estimate(values.means, lines, num_samples, reason)
                dtype = values.own.dtype or measure.dtype
                level = values.means(measure.discretize(1).points[:1])[..., 0]
                variances = _above_rounding(variances, level, dtype)
                parts.append(_Shares(variances, dtype, values.own.is_ensemble, True))

    ensembles = [part.is_ensemble for part in parts]
    whole, first, total, pairs = (
        join_outputs([part.variances[field] for part in parts], ensembles, trailing)
        for field, trailing in enumerate((0, 1, 1, 2))
    )
    unit = torch.where(whole > 0, whole, 1.0)[..., None]
    shares = first / unit, total / unit, pairs / unit[..., None], whole
    first, total, pairs, whole = (share.to(parts[0].dtype) for share in shares)
    approximate = any(part.approximate for part in parts)
    return SobolIndices(
        first, total, pairs, whole, input_names(measure), approximate, any(ensembles)
    )


def input_names(measure: Measure) -> tuple[str, ...]:
    return tuple(map(str, measure._description.names))


def independent_lines(measure: Measure, routine: str) -> list[Measure]:
    """Return the distribution of each input, or refuse dependent ones by name."""
    measure._check_probability(routine)
    if (lines := measure._lines()) is None:
        names = input_names(measure)
        blocks = max(measure._blocks(), measure._simplify()._blocks(), key=len)
        tied = "; ".join(", ".join(names[j] for j in block) for block in blocks if len(block) > 1)
        raise UnsupportedError(
            f"{routine} needs independent inputs, but in this {type(measure).__name__} these may "
            f"be dependent: {tied}. Use a box, a DesignSpace without constraints, or a "
            "ProductMeasure of one-dimensional distributions."
        )
    return [line._simplify() for line in lines]


class _Shares(NamedTuple):
    variances: Variances  # With the outputs as the last batch dimension.
    dtype: torch.dtype
    is_ensemble: bool
    approximate: bool


def _from_parts(
    process: Process, measure: Measure, lines: list[Measure], num_samples: int | None
) -> _Shares:
    shift, scale = process.outcome_scaling()
    check_dimension(process, measure)
    form = expand(process.kernel, process.X.shape[-1])
    latent = checked_latent(process, form, measure)
    weights = latent.weights(latent.location)
    exact, approximate = _exact(process, measure, weights)

    def mean(X: Tensor) -> Tensor:
        Z = process.transform(X)
        return process.mean(Z) + form.apply(Z, process.X, weights[..., 0])

    variances, is_rough = _most_accurate(exact, form.name, mean, lines, num_samples)
    approximate |= is_rough

    def in_raw_units(value: Tensor) -> Tensor:
        trailing = value.ndim - len(process.batch_shape)
        value = value * scale[(..., *[None] * trailing)] ** 2
        return value if process.num_outputs > 1 else value.unsqueeze(-trailing - 1)

    level = process.by_output(shift + scale * mean(measure.discretize(1).points[:1])[..., 0])
    variances = _above_rounding(Variances(*map(in_raw_units, variances)), level, process.dtype)
    return _Shares(variances, process.dtype, process.is_ensemble, approximate)


def _from_surrogate(
    model: Surrogate, measure: Measure, lines: list[Measure], num_samples: int | None
) -> list[_Shares]:
    averaging, dtype = Averaging(model, measure, None), model._anchor.dtype
    groups, batch = [[j] for j in range(measure.dim)], model.batch_shape

    def shares(average: Average) -> _Shares:
        function, sample = average.mean(), average.sample
        centres = function.centres.expand(*batch, -1, -1)
        rows = function.coefficients[..., 0, :, :].expand(*batch, -1, -1).unbind(-2)
        pairs = zip(average.parts, rows, strict=True)
        expansions = [Expansion(p.member.form.terms[0], centres, row) for p, row in pairs]
        exact = exact_variances(expansions, groups, averaging.image, batch)

        def mean(X: Tensor) -> Tensor:
            blocks = averaging.coordinates.encode(X).split(_BLOCK_POINTS)
            return torch.cat([average.evaluate(function, Z)[..., 0, :] for Z in blocks], -1)

        variances, is_rough = _most_accurate(exact, "the surrogate", mean, lines, num_samples)
        variances = Variances(*(sample.unit**2 * each.unsqueeze(len(batch)) for each in variances))
        level = sample.shift + sample.unit * mean(measure.discretize(1).points[:1])
        return _Shares(
            _above_rounding(variances, level, dtype),
            dtype,
            False,
            averaging.approximate or is_rough,
        )

    return [shares(average) for average in model._averages]


def _most_accurate(
    exact: Variances | None,
    name: str,
    mean: Callable[[Tensor], Tensor],
    lines: list[Measure],
    num_samples: int | None,
) -> tuple[Variances, bool]:
    """Return the exact variances or an estimate, and whether a warning has called them rough."""
    reason = f"No exact rule gives the Sobol' indices of {name} in this model and measure."
    if exact is not None:
        rounding = (exact.rounding / exact.whole.clamp_min(1e-300)).max().item()
        if rounding <= _FINE_ROUNDING:
            return exact, False
        if rounding <= _MOST_ROUNDING:
            message = f"Rounding leaves these Sobol' indices good to only about {rounding:.0e}."
            warnings.warn(message, NumericsWarning, stacklevel=2)
            return exact, True
        reason = "The exact Sobol' indices cancel in float64 for this model."
    return _estimate(mean, lines, num_samples, reason), True


def _above_rounding(variances: Variances, level: Tensor, dtype: torch.dtype) -> Variances:
    """Warn of outputs that vary by little more than the rounding of their `batch x m` level.

    Those that vary by no more than that are constant, and get no variance at all.
    """
    spread, last_place = variances.whole.sqrt(), torch.finfo(dtype).eps * level.abs()
    doubtful = (spread > 0) & (
        spread < (_DOUBTFUL_PLACES * last_place).maximum(_CANCELLED * level.abs())
    )
    if not doubtful.any():
        return variances
    outputs = doubtful.reshape(-1, doubtful.shape[-1]).any(0).nonzero()[:, 0].tolist()
    message = (
        f"Output(s) {outputs} of the model are constant to rounding, or nearly so. Their Sobol' "
        "indices are zero, or may describe only rounding errors. If the variation is real, "
        "subtract the constant part where the values are computed."
    )
    warnings.warn(message, InputDataWarning, stacklevel=2)
    varies = spread > last_place
    return Variances(*(v * varies[(..., *[None] * (v.ndim - varies.ndim))] for v in variances))


def _exact(process: Process, measure: Measure, weights: Tensor) -> tuple[Variances | None, bool]:
    """Return the variances if there is an exact rule, and whether nodes stood for the measure."""
    sources, trend = process.sources(), _trend(process)
    if sources is None or trend is None or any(len(source.inputs) > 1 for source in sources):
        return None, False
    image = ModelImage(process, measure)
    # The columns that no input moves make a last group, which has no variance.
    d, batch = process.dim, process.batch_shape
    owners = [min(source.inputs, default=d) for source in sources]
    groups = [[c for c, owner in enumerate(owners) if owner == j] for j in range(d + 1)]
    slices = (split(image.shape, part.expand(*batch, -1, -1)) for part in (process.X, weights))
    trends = [split(image.shape, each.weights.expand(*batch, -1)[..., None]) for each in trend]
    results = []
    for place, (X, own) in enumerate(zip(*slices, strict=True)):
        expansions = [Expansion(term, X, own[..., 0]) for term in image.forms[place].terms]
        pairs = zip(trend, trends, strict=True)
        expansions += [each._replace(weights=parts[place][..., 0]) for each, parts in pairs]
        pushed = image.measures[place]._simplify()
        if (result := exact_variances(expansions, groups, pushed, X.shape[:-2])) is None:
            return None, False
        results.append(result)
    whole, first, total, joint, rounding = (
        join(image.shape, parts, trailing)
        for parts, trailing in zip(zip(*results, strict=True), (0, 1, 1, 2, 0), strict=True)
    )
    variances = Variances(whole, first[..., :d], total[..., :d], joint[..., :d, :d], rounding)
    return variances, image.approximate


def _trend(process: Process) -> list[Expansion] | None:
    """Write the prior mean, less a constant, as expansions; None if it is of no known kind."""
    mean, d = process.mean, process.X.shape[-1]
    one = process.X.new_ones(1, 1, 1)
    if is_constant(mean):
        return []
    if behaves_as(mean, LinearMean, CALL):
        terms = (Term((Linear((j,), (one,)),)) for j in range(d))
        slopes = mean.weights.unbind(-2)
        return [Expansion(t, one[0].expand(1, d), s) for t, s in zip(terms, slopes, strict=True)]
    if isinstance(mean, TaskMean) and mean.has_constants:
        tasks = one.new_tensor(range(mean.means.num_tasks))[:, None].expand(-1, d)
        indicator = Categorical((mean.column,), (1e4 * one,))  # exp(-1e4) is exactly zero.
        return [Expansion(Term((indicator,)), tasks, mean(tasks))]
    return None


def _estimate(
    mean: Callable[[Tensor], Tensor], lines: list[Measure], num_samples: int | None, reason: str
) -> Variances:
    rows = sample_rows(len(lines), num_samples)
    count = rows * (2 * len(lines) + 2)
    message = f"{reason} The indices are estimated from the posterior mean at {count:,} points."
    warnings.warn(message, NumericsWarning, stacklevel=2)
    return sampled_variances(mean, lines, rows)
