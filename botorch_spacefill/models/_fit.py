"""Fit a surrogate to a table of results."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from botorch.exceptions import InputDataError, InputDataWarning
from torch import Tensor

from .._tables.cells import some
from .._tables.outcomes import check_same_rows, named_columns, outcome_names
from .._tables.ranges import check_logarithms, check_ranges
from .._tables.reading import Reading, read
from .._tables.sources import TARGET, read_sources, source_column
from .._utils.inputs import TensorLike, check_option, check_size
from ..measures._convert import MeasureLike, as_measure
from ._average import Average
from ._coordinates import Coordinates
from ._data import (
    MAX_INPUTS,
    MAX_SOURCES,
    Data,
    Request,
    Sources,
    check_missing,
    check_sizes,
    own_variances,
    prepared,
    read_values,
    read_variances,
)
from ._fitted import Fitted
from ._fitting.sources import fit_target
from ._requests import Bounds, ByOutput, read_requests
from ._surrogate import Surrogate

_SHOWN_OUTPUTS = 8
_FRESH_GROWTH = 1.25  # Once the data have grown this much, a search from scratch may do better.


def fit_surrogate(
    X: TensorLike,
    Y: TensorLike,
    measure: MeasureLike,
    *,
    Yvar: TensorLike | None = None,
    noisy: bool = True,
    start: Surrogate | None = None,
    log_outcome: ByOutput[bool | None] = None,
    outcome_bounds: ByOutput[Bounds] = None,
    source: tuple[Any, Any] | None = None,
) -> Surrogate:
    """Return a fitted BoTorch model of Y, in raw units and with nothing to tune.

    It fits up to seven GPs to each output: two with RBF kernels, and five with ANOVA kernels::

        K(x, y) = prod_j (1 + w_j k_j(x_j, y_j))

    Each k_j averages to zero under the measure, so small weights w leave only main effects and
    large ones bring in interactions. The result is the GP with the mean and the covariance of their
    mixture, weighted by evidence. The doubt about their parameters is approximated, by two further
    draws for each of the leading GPs. The same data always give the same model.

    It also chooses, by their evidence and their leave-one-out errors:

    - Each output's scale: its own, a root, or a shifted logarithm of either sign. Off the plain
      scale it tries the logarithms of positive inputs too. Predictions are in raw units, but Q² and
      the printed noise refer to that scale. Integrals are then sampled, with their error.
    - The values to distrust, up to a sixth of them. A warning names their rows.
    - Noise that varies with the inputs, if at least five replicated settings show that.

    With `source`, the rows may come from cheap simulations or earlier campaigns too. Each such
    source s gets a model g_s of its own, and the result is a model of the target alone::

        f(x) = constant + sum_s rho_s g_s(x) + delta(x)

    The factors rho are unknown, and delta is a GP. GPs that ignore the sources are in the average
    too. Until the target has been run at two settings, its units are taken to be the sources'.

    The limits are 4,000 points, 100 inputs, 256 outputs, 32 sources, and 2^26 for the outputs times
    the square of the points. The parameters are chosen on at most 400 of the rows (fewer past 13
    inputs, and 144 at 100); all rows enter the posterior. Of more than eight outputs, those that
    are nearly proportional share their parameters.

    Args:
        X: `n x d` points; or a table that has the measure's columns, or the path of one. Rows may
            repeat.
        Y: `n` or `n x m` outcomes, a table of them, or the names of their columns in X's table. A
            missing one is left out, with a warning. A row without any counts as a failed run.
        measure: The inputs: a `DesignSpace`, a mapping, bounds, a distribution or a measure. It
            says which are categories, log scales or optional.
        Yvar: The variance of the noise in each outcome, or one number for all, if it is known.
            It takes the same forms as Y. Named columns are matched to Y's by name. Where it is
            NaN or empty, it is fitted.
        noisy: Whether to fit the variance of the noise, where there is no `Yvar`. Pass False for
            a deterministic simulator.
        start: An earlier model of the same outputs. The search then takes a few steps from its
            parameters, and begins afresh only when the data have grown by a quarter.
        log_outcome: None learns the scale. False keeps the plain one, and with it exact integrals.
            True takes the logarithm of positive outcomes; any noise other than `Yvar` is then given
            on that scale. A mapping from outputs' names or positions sets some of them.
        outcome_bounds: `(lower, upper)`, with None for no limit; or a mapping from outputs to
            those. No prediction, draw or interval goes beyond them, though a measurement may.
        source: A pair: the name of a column of X's table, or a label for each row; and the label of
            the source to predict, which need not have any rows yet. That column is no input.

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
    with torch.inference_mode(False), torch.no_grad():
        measure = as_measure(measure)
        measure._check_probability("fit_surrogate")
        check_size("The number of inputs", measure.dim, MAX_INPUTS)
        outcomes = [*named_columns(Y, Yvar), *source_column(source, measure._description)]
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
        if variances is not None and not noisy:
            variances = variances.nan_to_num(0)
        table = Data(reading.points.to(torch.float64, copy=True), values, variances, noisy)
        check_missing(values, reading, names)
        sources = None if source is None else _other_sources(source, reading, table, names)
        own = table
        if sources is not None:
            own = table._replace(Y=values.where(sources.places[:, None] == TARGET, torch.nan))
        requests = read_requests(log_outcome, outcome_bounds, own, given)
        failed = table.X[values.isnan().all(1) & (sources is None or sources.places == TARGET)]
        if isinstance(X, Tensor) and "failed_points" in vars(X):  # From `read_trials`.
            failed = torch.cat([failed, vars(X)["failed_points"].to(failed)])
        coordinates = Coordinates.of(measure).admitting(measure, torch.cat([table.X, failed]))
        coordinates, data = (
            coordinates.described(reading.description),
            prepared(own, names, not sources),
        )
        searched, starts = _warm_start(start, data, requests, sources)
        averages = fit_target(coordinates, data, requests, sources.data if sources else (), starts)
        given_rows = table.X, values.clone()
        fitted = Fitted(data, averages, names, searched, requests, failed, given_rows, sources)
        _warn_of_doubts(fitted, reading)
        return Surrogate(fitted, reading.points.dtype)


def _other_sources(source: Any, reading: Reading, table: Data, names: list[str]) -> Sources | None:
    target, labels, places = read_sources(source, reading)
    remedy = "If the labels are settings, make them an input. Or else pool some."
    check_size("The number of other sources", len(labels), MAX_SOURCES, remedy)
    if not (places == TARGET).any():
        message = (
            f"No row is of the source {target!r}; the rows are of {some(labels)}. The model "
            "assumes that it resembles those, in the same units, and is very unsure. If that label "
            "is mistyped, correct it."
        )
        warnings.warn(message, InputDataWarning, stacklevel=3)
    data = [prepared(table.rows(places == s), names, is_alone=False) for s in range(len(labels))]
    return Sources(target, labels, places, data) if labels else None


def _warm_start(
    start: Any, data: Data, requests: Sequence[Request], sources: Sources | None
) -> tuple[int, Sequence[Average] | None]:
    """Return the number of rows at the last search from scratch, and any GPs to begin from."""
    if start is None:
        return len(data.X), None
    _check_start(start, data)
    n, old = len(data.X), start._fitted
    if sources is None or old.sources is None:
        has_same_sources = sources is old.sources
    else:
        has_same_sources = sources.has_same_data(old.sources)
    is_near = old.searched / _FRESH_GROWTH < n < _FRESH_GROWTH * old.searched
    is_alike = is_near and has_same_sources and old.requests == requests
    return (old.searched, old.averages) if is_alike else (n, None)


def _warn_of_doubts(fitted: Fitted, reading: Reading) -> None:
    Y, places = fitted.table[1], []
    for j, name in enumerate(fitted.names):
        if len(rows := fitted.distrusted(j).nonzero()[:, 0]):
            values = some(Y[rows, j].tolist(), show="{:g}".format)
            places.append(f"{name} in {reading.place(rows.tolist())} ({values})")
    if places:
        message = (
            f"The other runs make these results hard to believe, so they are left out: "
            f"{'; '.join(places[:_SHOWN_OUTPUTS])}. Correct any mistake. If a result is real, "
            "repeat its run or make one nearby. Print the model for details."
        )
        warnings.warn(message, InputDataWarning, stacklevel=3)


def _check_start(start: Any, data: Data) -> None:
    if not isinstance(start, Surrogate):
        raise TypeError(f"start must be a model from fit_surrogate, not {type(start).__name__}.")
    found, wanted = ((each.X.shape[1], each.Y.shape[1]) for each in (start._fitted.data, data))
    if found != wanted:
        raise InputDataError(
            "start has {} input(s) and {} output(s), but the data have {} and {}. Leave it out to "
            "fit afresh.".format(*found, *wanted)
        )
