"""No integral or analysis is rounded by more than its own uncertainty, nor printed so."""

import re

import pytest
import torch
from botorch.exceptions import InputDataError
from botorch.models import SingleTaskGP
from gpytorch.kernels import ScaleKernel

import botorch_spacefill as sf

BOX = torch.tensor([[0.0, 0.0], [1.0, 1.0]])  # In float32.


def fit(kind, shift, scale, dtype):
    X = sf.UniformMeasure(BOX).sample(12, seed=0)
    Y = (shift + scale * (X.double() @ BOX.new_tensor([[2.0], [1.0]]).double())).to(dtype)
    if kind == "surrogate":
        return sf.fit_surrogate(X, Y, BOX, noisy=False)
    return SingleTaskGP(X.to(dtype), Y)


@pytest.mark.sweep(0, 2, 5)
@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
@pytest.mark.parametrize(
    ("kind", "shift", "scale", "dtype"),
    [
        ("surrogate", 1e9, 10.0, torch.float64),
        ("surrogate", 0.0, 1e25, torch.float32),
        ("surrogate", 0.0, 1e-25, torch.float32),
        ("GP", 1e9, 10.0, torch.float64),
        ("GP", 0.0, 1e25, torch.float64),
        ("GP", 1e6, 1.0, torch.float32),
    ],
)
def test_results_keep_their_digits(kind, shift, scale, dtype):
    model, error = fit(kind, shift, scale, dtype), 1e-3 if kind == "surrogate" else 0.1
    integral, output = sf.integrate(model, BOX), sf.propagate(model, BOX)
    average = sf.marginalize(model, BOX[:, 1:], [1]).posterior(BOX.mean(0)[None, :1])
    for found in (integral, average):
        gap, deviation = found.mean.item() - shift - 1.5 * scale, found.variance.item() ** 0.5
        assert abs(gap) <= 4 * deviation < 4 * error * scale
        assert deviation >= torch.finfo(found.mean.dtype).eps * abs(found.mean.item())
    for estimate in (output.mean(), output.quantile(0.5)):
        lower, upper = (end.item() for end in estimate.interval())
        assert lower < estimate.value.item() < upper
        assert (estimate.value.item() - shift) / scale == pytest.approx(1.5, abs=error)
        shown = map(float, re.search(r"\[(.*), (.*)\]", repr(estimate)).groups())
        assert [*shown] == pytest.approx([lower, upper], rel=0, abs=(upper - lower) / 10)
    shown = float(re.search(r"mean=\[(.*?)\]", repr(integral))[1])
    assert abs(shown - integral.mean.item()) < integral.variance.item() ** 0.5
    indices = sf.sobol_indices(model, BOX)
    assert indices.variance.item() / scale**2 == pytest.approx(5 / 12, abs=error)
    assert indices.total[0].tolist() == pytest.approx([0.8, 0.2], abs=error)


@pytest.mark.parametrize("as_mixture", [False, True])
def test_float32_weights_do_not_scale_an_offset(as_mixture):
    model, weights = fit("surrogate", 1e9, 10.0, torch.float64), torch.full((3,), 1 / 3)
    points = BOX.new_tensor([[0.0, 0.5], [0.5, 0.5], [1.0, 0.5]])
    measure = sf.DiscreteMeasure(points, weights)
    if as_mixture:
        measure = sf.MixtureMeasure([BOX, measure, BOX], weights)
    assert sf.integrate(model, measure).mean.item() - 1e9 == pytest.approx(15, abs=1e-3)


def test_float32_stays_where_it_is_enough():
    model = fit("GP", 0.0, 1.0, torch.float32)
    results = sf.integrate(model, BOX).mean, sf.propagate(model, BOX).mean().value
    assert {each.dtype for each in (*results, sf.sobol_indices(model, BOX).total)} == {BOX.dtype}


def test_a_stock_model_that_has_overflowed_is_refused():
    with pytest.raises(InputDataError, match="float64"):
        sf.integrate(fit("GP", 0.0, 1e25, torch.float32), BOX)


@pytest.mark.parametrize("scale", [1e-50, 1e50])
def test_a_rule_keeps_a_variance_that_float32_cannot_hold(scale):
    X, kernel = torch.tensor([[0.0], [0.5], [1.0]]), ScaleKernel(sf.DistanceKernel()).double()
    kernel.outputscale = torch.tensor(scale, dtype=torch.float64)
    # The trapezoid rule leaves a Brownian bridge in each half.
    assert sf.quadrature_rule(X, kernel, BOX[:, :1]).variance.item() / scale == pytest.approx(
        1 / 24
    )
