"""Every entry point, given the same numbers in each form and under each global setting."""

from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import BotorchError
from botorch.models import SingleTaskGP
from hypothesis import given, settings
from hypothesis import strategies as st

import botorch_spacefill as sf

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.BotorchWarning")

BOUNDS = torch.tensor([[0.0, -1.0], [2.0, 1.0]], dtype=torch.float64)
POINTS = sf.UniformMeasure(BOUNDS).sample(6, seed=0)
KERNEL = sf.ProductMaternKernel(lengthscale=0.7)
MODEL = SingleTaskGP(POINTS, POINTS.sum(1, keepdim=True) ** 2)
QUERY = POINTS[None, :2] / 2
WIDE_MODEL = SingleTaskGP(torch.cat([POINTS, POINTS.flip(0)], 1), POINTS[:, :1])


def told(X, B):
    loop = sf.QuadratureLoop(B, seed=0)
    loop.tell(X, [0.0, 1.0, 4.0, 2.0, 3.0, 5.0][: len(X)])
    return loop.result().mean


def constrained(B):
    return sf.DesignSpace(B, inequality_constraints=[([0, 1], [1.0, -1.0], 0.5)])


# Each maps points X and bounds B to a tensor.
CALLS = {
    "bayes_quad": lambda X, B: sf.bayes_quad(lambda x: x.sum(1).sin(), B, 4, q=4, seed=0).mean,
    "blue_rule": lambda X, B: sf.blue_rule(X, KERNEL).weights,
    "coffee_house": lambda X, B: sf.coffee_house(X).points,
    "covering_radius": lambda X, B: sf.covering_radius(X, B),
    "design_report": lambda X, B: BOUNDS.new_tensor([*sf.design_report(X, B).scores.values()]),
    "DesignEngine": lambda X, B: sf.DesignEngine(B, seed=0).observe(X).draw(2),
    "DesignSpace": lambda X, B: sf.DesignEngine(constrained(B), X_baseline=X, seed=0).draw(2),
    "draw_design": lambda X, B: sf.draw_design(B, 2, X_baseline=X, seed=0),
    "draw_spacefill_samples": lambda X, B: sf.draw_spacefill_samples(B, 3, 2, seed=0),
    "energy": lambda X, B: sf.energy(KERNEL, B, sf.DiscreteMeasure(X)),
    "equilibrium_measure": lambda X, B: sf.equilibrium_measure(X, KERNEL).energy,
    "fekete_points": lambda X, B: sf.fekete_points(B, 3, seed=0).points,
    "herding": lambda X, B: sf.herding(KERNEL, B, 2, X_baseline=X, seed=0).points,
    "imspe": lambda X, B: sf.imspe(X, KERNEL, B),
    "integrate": lambda X, B: sf.integrate(MODEL, B).mean,
    "marginalize": lambda X, B: sf.marginalize(WIDE_MODEL, B, [3, 0]).posterior(X).mean,
    "packing_radius": lambda X, B: sf.packing_radius(X),
    "physical_energy": lambda X, B: sf.physical_energy(X),
    "potential": lambda X, B: sf.potential(X, KERNEL, B),
    "projection_design": lambda X, B: sf.projection_design(B, 3, seed=0).points,
    "qIntegralVarianceReduction": lambda X, B: sf.qIntegralVarianceReduction(MODEL, B, X_pending=X)(
        QUERY
    ),
    "qKernelHerding": lambda X, B: sf.qKernelHerding(KERNEL, B, X_baseline=X)(QUERY),
    "qPredictionVarianceReduction": lambda X, B: sf.qPredictionVarianceReduction(
        MODEL, B, X_pending=X
    )(QUERY),
    "qVertexDirection": lambda X, B: sf.qVertexDirection(KERNEL, B, sf.DiscreteMeasure(X))(QUERY),
    "QuadratureLoop": told,
    "quadrature_rule": lambda X, B: sf.quadrature_rule(X, KERNEL, B).weights,
    "refine": lambda X, B: sf.refine(X, KERNEL, B, max_steps=2).points,
    "select_subset": lambda X, B: sf.select_subset(X, 2, seed=0),
    "sequential_quadrature": lambda X, B: (
        sf.sequential_quadrature(KERNEL, B, 2, candidates=X).weights
    ),
    "sobol_indices": lambda X, B: sf.sobol_indices(MODEL, B).total,
    "SpectralModel": lambda X, B: sf.SpectralModel(KERNEL, B, 3).residual_variance(X),
    "squared_mmd": lambda X, B: sf.squared_mmd(X, KERNEL, B),
    "support_points": lambda X, B: (
        sf.support_points(B, 2, X_baseline=X, max_steps=2, seed=0).points
    ),
    "vertex_exchange": lambda X, B: sf.vertex_exchange(KERNEL, B, candidates=X).weights,
}
# GPyTorch cannot construct a kernel on the meta device.
BUILD_KERNELS = {
    "bayes_quad",
    "design_report",
    "projection_design",
    "QuadratureLoop",
    "support_points",
}


def awkward_array(tensor):
    array = tensor.flip(0).numpy()[::-1]
    array.flags.writeable = False
    return array


FORMS = [
    torch.Tensor.tolist,
    awkward_array,
    lambda tensor: pd.DataFrame(tensor.numpy()),
    lambda tensor: tensor.T.contiguous().T.requires_grad_(),
]


@contextmanager
def default_float64():
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize("name", CALLS)
def test_forms_and_settings_do_not_change_the_result(name):
    call, X, bounds, state = CALLS[name], POINTS.clone(), BOUNDS.clone(), torch.get_rng_state()
    expected = call(X, bounds).detach()
    results = [call(form(X), form(bounds)) for form in FORMS]
    # A tensor made without naming its device would land on the meta device, and fail.
    meta = [] if name in BUILD_KERNELS else [torch.device("meta")]
    for setting in (torch.no_grad(), default_float64(), *meta):
        with setting:
            results.append(call(X, bounds))
    for result in results:
        torch.testing.assert_close(result.detach(), expected, rtol=1e-9, atol=1e-12)
    assert torch.equal(X, POINTS) and torch.equal(bounds, BOUNDS)
    assert torch.equal(state, torch.get_rng_state())
    assert all(p.grad is None for p in (*KERNEL.parameters(), *MODEL.parameters()))


def with_entry(value):
    return lambda tensor: tensor.index_put(
        (torch.tensor(1), torch.tensor(0)), tensor.new_tensor(value)
    )


DAMAGE = [
    *map(with_entry, (np.nan, np.inf, -np.inf)),
    lambda tensor: tensor[:0],
    lambda tensor: tensor[:1],
    lambda tensor: tensor[[0] * len(tensor)],
    lambda tensor: tensor[:, :1],
    lambda tensor: tensor[:, :0],
    lambda tensor: tensor[0],
    lambda tensor: tensor.flip(0),
    lambda tensor: tensor[None, None],
    lambda tensor: tensor[:1].expand(10**9, -1),
]


@pytest.mark.parametrize("name", CALLS)
@settings(max_examples=2 * len(DAMAGE))
@given(damage=st.sampled_from(DAMAGE), points=st.booleans())
def test_damaged_input_gives_a_finite_answer_or_a_named_error(name, damage, points):
    arguments = (damage(POINTS), BOUNDS) if points else (POINTS, damage(BOUNDS))
    try:
        result = CALLS[name](*arguments)
    except (BotorchError, ValueError) as error:
        # Our own check must have raised it, not some library further down.
        frame = error.__traceback__
        while frame.tb_next:
            frame = frame.tb_next
        assert frame.tb_frame.f_globals["__name__"].startswith("botorch_spacefill")
    else:
        assert result.isfinite().all()
