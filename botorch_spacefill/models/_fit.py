"""Fit a surrogate to a table of results."""

from typing import Any

import torch
from botorch.exceptions import InputDataError
from torch import Tensor

from .._tables.outcomes import check_same_rows, named_columns, outcome_names
from .._tables.ranges import check_logarithms, check_ranges
from .._tables.reading import read
from .._utils.inputs import TensorLike, check_option, check_size
from ..measures._convert import MeasureLike, as_measure
from ._coordinates import Coordinates
from ._data import (
    MAX_INPUTS,
    Data,
    check_sizes,
    own_variances,
    prepared,
    read_values,
    read_variances,
    without_missing,
)
from ._fitting.weighing import fit_outputs
from ._scales import LOG, PLAIN, OutcomeScale, joined
from ._stored import Fitted
from ._surrogate import Surrogate

_FRESH_GROWTH = 1.25  # Once the data have grown this much, a search from scratch may do better.


def fit_surrogate(
    X: TensorLike,
    Y: TensorLike,
    measure: MeasureLike,
    *,
    Yvar: TensorLike | None = None,
    noisy: bool = True,
    start: Surrogate | None = None,
    log_outcome: bool = False,
) -> Surrogate:
    """Return a fitted BoTorch model of Y, in raw units and with nothing to tune.

    It fits up to seven GPs to each output: two with RBF kernels, and five with ANOVA kernels::

        K(x, y) = prod_j (1 + w_j k_j(x_j, y_j))

    Each k_j averages to zero under the measure, so small weights w leave only main effects and
    large ones bring in interactions. The result is the GP with the mean and the covariance of their
    mixture, weighted by evidence. The doubt about their parameters is approximated, by two further
    draws for each of the leading GPs. The same data always give the same model.

    The limits are 4,000 points, 100 inputs, 256 outputs, and 2^26 for the outputs times the square
    of the points. The parameters are chosen on at most 400 of the rows (fewer past 13 inputs, and
    144 at 100); all rows enter the posterior. Of more than eight outputs, those that are nearly
    proportional share their parameters.

    Args:
        X: `n x d` points; or a table that has the measure's columns, or the path of one. Rows may
            repeat.
        Y: `n` or `n x m` outcomes, a table of them, or the names of their columns in X's table. A
            missing one is left out, with a warning.
        measure: The inputs: a `DesignSpace`, a mapping, bounds, a distribution or a measure. It
            says which are categories, log scales or optional.
        Yvar: The variance of the noise in each outcome, or one number for all, if it is known.
            It takes the same forms as Y. Named columns are matched to Y's by name.
        noisy: Whether to fit the variance of the noise, where there is no `Yvar`. Pass False for
            a deterministic simulator.
        start: An earlier model of the same outputs. The search then takes a few steps from its
            parameters, and begins afresh only when the data have grown by a quarter.
        log_outcome: Whether to model the logarithm of Y, for positive outcomes that span decades.
            The posterior is then log-normal and in Y's own units, as under BoTorch's `Log`. So it
            suits Monte Carlo acquisition functions but not analytic ones, and its analyses are
            sampled. Q² and any noise other than `Yvar` refer to the logarithm.

    Returns:
        A :class:`Surrogate`. Print it to see its leave-one-out Q² and what it chose.

    Example:
        >>> from botorch_spacefill import draw_design, fit_surrogate
        >>> space = {"T": (20, 80), "time": (1, 5)}
        >>> X = draw_design(space, 16, seed=0)
        >>> model = fit_surrogate(X, X[:, 0] * X[:, 1].sqrt(), space)
        >>> round(model.posterior({"T": [50], "time": [4]}).mean.item())
        100
        >>> bool(model.q_squared > 0.99)
        True
    """
    check_option("noisy", noisy, (True, False))
    check_option("log_outcome", log_outcome, (True, False))
    with torch.inference_mode(False), torch.no_grad():
        measure = as_measure(measure)
        measure._check_probability("fit_surrogate")
        check_size("The number of inputs", measure.dim, MAX_INPUTS)
        outcomes = named_columns(Y, Yvar)
        reading = read(X, "X", measure._description, least=1, box=measure._box, outcomes=outcomes)
        check_logarithms(reading.points, "X", reading.description, reading.sheet)
        if reading.sheet is None:  # A table's have been checked.
            check_ranges(reading.points, "X", reading.description, measure._box(), None)
        measure = measure._on(reading.points.device) if isinstance(X, Tensor) else measure
        reading = reading._replace(points=reading.points.to(measure.device))
        check_same_rows(Y=Y, Yvar=Yvar)
        values = read_values(Y, reading)
        check_sizes(*values.shape)
        given, Yvar = outcome_names(Y), own_variances(Y, values) if Yvar is None and noisy else Yvar
        variances = None if Yvar is None else read_variances(Yvar, reading, values, given)
        names = given or [f"output {j}" for j in range(values.shape[1])]
        data = Data(reading.points.to(torch.float64, copy=True), values, variances, noisy)
        failed = data.X[data.Y.isnan().all(1)]
        if isinstance(X, Tensor) and "failed_points" in vars(X):  # From `read_trials`.
            failed = torch.cat([failed, vars(X)["failed_points"].to(failed)])
        scales = choose_scales(data, log_outcome)
        data = without_missing(data.on(joined(scales)), reading, names)
        coordinates = (
            Coordinates.of(measure).admitting(measure, data.X).described(reading.description)
        )
        data = prepared(data, names)
        n, searched, starts = len(data.X), len(data.X), None
        if start is not None:
            _check_start(start, data)
            is_alike = start._fitted.scales == scales
            if is_alike and 1 / _FRESH_GROWTH < n / start._fitted.searched < _FRESH_GROWTH:
                searched = start._fitted.searched
                starts = [a.optima for a in start._fitted.averages]
        averages = fit_outputs(coordinates, data, starts)
        fitted = Fitted(coordinates, data, averages, names, searched, scales, failed)
        return Surrogate(fitted, reading.points.dtype)


def choose_scales(data: Data, log_outcome: bool) -> tuple[OutcomeScale, ...]:
    """Return the scale on which each output of these raw data is to be modelled."""
    return (LOG if log_outcome else PLAIN,) * data.Y.shape[1]


def _check_start(start: Any, data: Data) -> None:
    if not isinstance(start, Surrogate):
        raise TypeError(f"start must be a model from fit_surrogate, not {type(start).__name__}.")
    found, wanted = ((each.X.shape[1], each.Y.shape[1]) for each in (start._fitted.data, data))
    if found != wanted:
        raise InputDataError(
            "start has {} input(s) and {} output(s), but the data have {} and {}. Leave it out to "
            "fit afresh.".format(*found, *wanted)
        )
