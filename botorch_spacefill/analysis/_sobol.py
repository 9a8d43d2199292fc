"""Sobol' indices of a fitted model's posterior mean."""

import warnings
from dataclasses import dataclass, replace
from itertools import islice, product
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.exceptions.warnings import NumericsWarning
from torch import Tensor
from torch.nn import Module

from .._utils.dtypes import result_dtype
from ..measures._base import REPLICATES
from ..measures._convert import MeasureLike
from ..quadrature._integrate import as_sample_size
from ..quadrature._model.reader import join_outputs
from ..quadrature._pairing import as_model, measure_for
from ._beliefs import read_beliefs
from ._beliefs.base import Belief
from ._beliefs.several import Outline, q_squared_notes
from ._estimate import columns_of
from ._shares.errors import Found, IndexErrors
from ._shares.groups import Groups, GroupsLike
from ._shares.sampling import Swaps, sample_rows, sampled_variances
from ._shares.trust import FINE_ROUNDING, above_rounding, is_usable, rounding_of
from ._shares.variances import Division, Variances

_SHOWN_PAIRS, _LEAST_SHOWN_PAIR = 10, 5e-4
_SHOWN_TABLES = 8


@dataclass(frozen=True, repr=False)
class SobolIndices:
    """The result of `sobol_indices`: shares of the variance. It prints as a table.

    The table has intervals, so the first printing takes as long as `interval` does. For an
    ensemble, the last batch dimension runs over its members, and the table has their mean.

    Attributes:
        first_order: `batch x m x d`; the share of each input or group alone.
        total: `batch x m x d`; the share of each input, with all its interactions.
        second_order: `batch x m x d x d`; the share of each pair beyond those of its two inputs.
            It is symmetric, and its diagonal is zero.
        variance: `batch x m`; that of the posterior mean over the measure, in raw units. Where it
            is zero, so are the indices.
        names: The names of the inputs or groups.
        approximate: Whether any index is an estimate, as a warning has then said.
        is_ensemble: Whether the model is an ensemble.
        q_squared: `batch x m`, with the mean over an ensemble; the model's leave-one-out Q², as for
            a :class:`Surrogate`. It is None unless the model is one, or an exact GP of one task.
    """

    first_order: Tensor
    total: Tensor
    second_order: Tensor
    variance: Tensor
    names: tuple[str, ...]
    approximate: bool
    is_ensemble: bool
    q_squared: Tensor | None = None

    def interval(self, level: float = 0.95) -> tuple["SobolIndices", "SobolIndices"]:
        """Return the lower and the upper ends of every index, and of the variance.

        They cover the model's uncertainty, found from posterior draws at the first call, and any
        sampling error. They widen toward [0, 1] if Q² is below ``2 / sqrt(n)``, as mere noise may
        give. An ensemble's members are pooled, so the ends have no dimension for them. The limits
        are 100 inputs or groups, and 256 outputs.
        """
        if (errors := self._errors) is None:
            raise UnsupportedError(
                "These indices have no model behind them, since they are the ends of an interval "
                "or were stored without one. Call sobol_indices again."
            )
        ends = [estimate.interval(level) for estimate in errors.estimates(self._pooled())]

        def indices(side: int) -> SobolIndices:
            fields: Any = {
                k: end[side].to(self.total) for k, end in zip(_FIELDS, ends, strict=True)
            }
            return replace(self, is_ensemble=False, **fields)

        return indices(0), indices(1)

    @property
    def _errors(self) -> IndexErrors | None:
        return vars(self).get("_own_errors")

    @property
    def _output_names(self) -> tuple[str, ...]:
        return vars(self).get("_outputs") or tuple(
            f"output {j}" for j in range(self.total.shape[-2])
        )

    def _ends(self, level: float = 0.95) -> tuple["SobolIndices", ...]:
        """Return the interval, if there can be one."""
        return self.interval(level) if self._errors and self._errors.is_within_limits else ()

    def _pooled(self) -> list[Tensor]:
        """Return the indices and the variance, averaged over the members of an ensemble."""
        fields = [getattr(self, name) for name in _FIELDS]
        return [f.mean(self.variance.ndim - 2) for f in fields] if self.is_ensemble else fields

    def __repr__(self) -> str:
        every = [each._pooled() for each in (self, *self._ends())]
        shape, tables = every[0][-1].shape, []
        for place in islice(product(*map(range, shape)), _SHOWN_TABLES):
            lines = self._table(*(torch.stack([e[k][place] for e in every], -1) for k in range(3)))
            if shape.numel() > 1:
                batch = f", batch {list(place[:-1])}" if place[:-1] else ""
                lines.insert(0, f"{self._output_names[place[-1]]}{batch}")
            tables.append("\n".join(lines))
        lines = ["\n\n".join(tables)]
        if shape.numel() > len(tables):
            lines.append(f"({shape.numel() - len(tables)} more tables)")
        if self.is_ensemble:
            lines.append("(means over the ensemble)")
        lines += q_squared_notes(self.q_squared)
        if self.approximate:
            lines.append("(estimated)")
        return "\n".join(lines)

    def _table(self, first: Tensor, total: Tensor, pairs: Tensor) -> list[str]:
        """The last dimension holds each index, and then any ends of its interval."""

        def cells(values: Tensor) -> list[str]:
            value, *ends = (f"{each:.3f}" for each in values.tolist())
            return [value, f"[{', '.join(ends)}]"] if ends else [value]

        names, d = self.names, len(self.names)
        extra = ["95% interval"] if first.shape[-1] > 1 else []
        rows = [["input", "first order", *extra, "total", *extra]]
        rows += [[n, *cells(a), *cells(b)] for n, a, b in zip(names, first, total, strict=True)]
        values, places = pairs[..., 0].triu().flatten().topk(min(_SHOWN_PAIRS, d * d))
        strong = [
            [f"{names[place // d]}, {names[place % d]}", *cells(pairs[place // d, place % d])]
            for place in places[values >= _LEAST_SHOWN_PAIR].tolist()
        ]
        if strong:
            rows += [["strongest pairs", "second order"], *strong]
        return columns_of([row + [""] * (len(rows[0]) - len(row)) for row in rows])

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the intervals, and not the model."""
        state = {name: value for name, value in vars(self).items() if name != "_own_errors"}
        return state | ({"_stored_doubt": self._errors.dump()} if self._errors else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if (stored := vars(self).pop("_stored_doubt", None)) is not None:
            vars(self)["_own_errors"] = IndexErrors.load(stored)


_FIELDS = "first_order", "total", "second_order", "variance"


@torch.no_grad()
def sobol_indices(
    model: Module,
    measure: MeasureLike,
    *,
    num_samples: int | None = None,
    groups: GroupsLike | None = None,
) -> SobolIndices:
    """Return the shares of the variance of a model's posterior mean that are due to each input.

    For the posterior mean f, and independent inputs x drawn from the measure::

        first_order_j = Var(E[f | x_j]) / Var(f)
        total_j = 1 - Var(E[f | all inputs but x_j]) / Var(f)
        second_order_jk = Var(E[f | x_j, x_k]) / Var(f) - first_order_j - first_order_k

    None is negative, and they carry no gradients. They are as good as the fit is: the result's
    `interval` says how good, and a leave-one-out Q² below 0.7 gets a warning. So does an output
    that is constant to rounding. For dependent inputs, see :func:`shapley_effects`.

    They are exact for sums of products of 1-D kernels, such as those of a plain `Surrogate`,
    `SingleTaskGP` and `MixedSingleTaskGP`; though under a density that is not uniform or normal, a
    rough surrogate's are good to only 1e-4. For any other model, a radial Matern kernel's included,
    and for a group of dependent continuous inputs, they are estimated from quasi-random points, to
    about 0.01, with a ``NumericsWarning``; and without one for a surrogate on another scale.
    The limits are 1,000 inputs and 10,000 observations; past 2^27 numbers in memory, the exact rule
    gives way to the estimate.

    Args:
        model: Any model that `integrate` takes.
        measure: Bounds, a distribution or a probability measure in raw units. For categories,
            use a `DesignSpace` with `cat_dims`.
        num_samples: The size of each of the 2 d + 2 samples of an estimate; 2^24 points in all at
            most. By default it is 1,024 to 16,384, and less for more inputs.
        groups: Lists of inputs, by position or name, that each count as one input; or a dict of
            such lists, which names them. The other inputs follow, each by itself. Inputs that
            depend on each other must be in one group.

    Returns:
        `first_order` and `total`, each `batch x m x d`, and `second_order`, `batch x m x d x d`;
        with the `variance` itself, the `names`, the model's `q_squared` and whether they are
        `approximate`. It prints as a table. Its `interval(level=0.95)` gives the lower and the
        upper ends as two such results, for at most 100 inputs or groups. Those come from posterior
        draws as in :func:`propagate`, when they are first asked for.

    Example:
        >>> from botorch_spacefill import draw_design, fit_surrogate, sobol_indices
        >>> X = draw_design([[0, 0], [1, 1]], 16, seed=0)
        >>> model = fit_surrogate(X, X.prod(1), [[0, 0], [1, 1]], noisy=False)
        >>> sobol_indices(model, [[0, 0], [1, 1]])
        input             first order    95% interval  total    95% interval
        x1                      0.429  [0.429, 0.429]  0.571  [0.571, 0.571]
        x2                      0.429  [0.429, 0.429]  0.571  [0.571, 0.571]
        strongest pairs  second order
        x1, x2                  0.143  [0.143, 0.143]
        leave-one-out Q² = 1.000
    """
    model = as_model(model)
    measure, num_samples = measure_for(model, measure), as_sample_size(num_samples)
    chosen = Groups.read(groups, measure, "sobol_indices")
    division = Division(chosen.require_independent(measure), "indices")
    beliefs = read_beliefs(model, measure)
    parts = [_divide(belief, chosen, division, num_samples) for belief in beliefs]
    ensembles, outline = [belief.is_ensemble for belief in beliefs], Outline.of(beliefs)
    fields = zip(zip(*(p.variances for p in parts), strict=True), Variances.trailing(), strict=True)
    variances = Variances(*(join_outputs(each, ensembles, k) for each, k in fields))
    shares = variances.shares()
    dtype = _dtype_for(variances.whole, outline)
    outline.warn_if_poor("these indices", variances.whole)
    result = SobolIndices(
        shares.first.to(dtype),
        shares.total.to(dtype),
        shares.pairs.to(dtype),
        variances.whole.to(dtype),
        chosen.names,
        any(part.approximate for part in parts),
        any(ensembles),
        None if outline.q_squared is None else outline.q_squared.to(dtype),
    )
    errors = IndexErrors(parts, chosen, outline.freedom)
    vars(result).update(_own_errors=errors, _outputs=outline.names)
    return result


def _dtype_for(whole: Tensor, outline: Outline) -> torch.dtype:
    """The intervals come later, so the leave-one-out error stands for the relative error."""
    share = 1.0 if outline.q_squared is None else float((1 - outline.q_squared).min().clamp(0, 1))
    return result_dtype(outline.dtype, whole.sqrt(), (share * whole).sqrt())


def _divide(belief: Belief, groups: Groups, division: Division, num_samples: int | None) -> Found:
    """Return the exact variances if they keep enough digits, and otherwise an estimate."""
    exact, approximate, reason = None, False, "No exact rule serves these dependent inputs."
    if groups.are_listed(belief.measure):
        (exact, approximate), reason = belief.exact(groups.blocks, division), belief.reason
    g = len(groups.columns)
    if exact is not None and is_usable(exact, "Sobol' indices"):
        variances = above_rounding(exact, belief)
        if not (approximate or belief.measure._samples_within()):
            return Found(belief, variances, rounding_of(exact) > FINE_ROUNDING, None)
        _, replicates = _sampled(belief, groups, sample_rows(g, num_samples))
        return Found(belief, variances, True, replicates, is_checked=True)
    rows = sample_rows(g, num_samples)
    reason = reason if exact is None else "The exact Sobol' indices cancel in float64."
    if not belief.is_warped:  # That is the usual way for it, and the result says so.
        warnings.warn(
            f"{reason} The indices are estimated from the posterior mean at {rows * (2 * g + 2):,} "
            "points.",
            NumericsWarning,
            stacklevel=2,
        )
    variances, replicates = _sampled(belief, groups, rows)
    return Found(belief, above_rounding(variances, belief), True, replicates)


def _sampled(belief: Belief, groups: Groups, rows: int) -> tuple[Variances, list[Variances]]:
    """Each stretch of a Sobol' sequence is a coarser rule, so their spread overstates the error."""
    values = Swaps(belief.measure, groups, rows, REPLICATES).values(belief.mean)
    return sampled_variances(values), list(map(sampled_variances, values.chunk(REPLICATES, -3)))
