import copy

import pytest
import torch
from botorch.exceptions import InputDataError
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch import constraints, kernels, priors
from gpytorch.mlls import ExactMarginalLogLikelihood
from hypothesis import given
from hypothesis import strategies as st

import botorch_spacefill as sf
from tests.embedding.helpers import assert_close, cube, dense, gauss, grid, tensor

BOX = tensor([[-1, 0.5], [2, 3]])
BASES = [
    sf.ProductMaternKernel(2.5, lengthscale=[0.7, 1.3]),
    sf.DistanceKernel(0.5),
    kernels.MaternKernel().double(),
]


@pytest.mark.parametrize("base", BASES)
@pytest.mark.parametrize("measure", [BOX, sf.GaussianMeasure([0, 1], [1, 2])])
def test_potential_and_energy_vanish(base, measure):
    kernel = sf.ReducedKernel(base, measure)
    assert_close(kernel.potential(torch.randn(5, 2).double(), measure), [0] * 5, atol=1e-12)
    assert_close(kernel.energy(measure), 0, atol=1e-12)


def test_its_values_integrate_to_zero():
    kernel = sf.SquaredExponentialKernel(lengthscale=[0.7, 1.3]).reduced(BOX)
    Y, weights = grid(gauss([-1, 2]), gauss([0.5, 3]))
    values = dense(kernel, torch.randn(5, 2).double(), Y)
    assert values.abs().max() > 0.1
    assert_close(values @ weights, [0] * 5, atol=1e-13)


@given(
    st.sampled_from(BASES), st.lists(st.floats(-2, 2), min_size=1, max_size=6), st.integers(0, 99)
)
def test_its_energy_is_that_of_the_difference(base, weights, seed):
    # The theorem of the paper's section 3.5.1, for a signed measure of any mass.
    signed = sf.DiscreteMeasure(sf.UniformMeasure(BOX).sample(len(weights), seed), weights)
    difference = sf.MixtureMeasure([signed, BOX], [1, -signed.mass])
    kernel, expected = sf.ReducedKernel(base, BOX), sf.energy(base, difference)
    gram = dense(kernel, signed.points, signed.points)
    for value in (
        signed.weights @ gram @ signed.weights,
        *map(kernel.energy, (signed, difference)),
    ):
        assert_close(value, expected, atol=1e-10)


def test_it_trains_in_a_model_whose_mean_is_then_the_integral():
    X = sf.UniformMeasure(cube(2)).sample(32, seed=0)
    Y = (3 * X[:, :1]).sin() + X[:, 1:] ** 2
    base = sf.ProductMaternKernel(
        2.5,
        2,
        lengthscale_prior=priors.GammaPrior(3.0, 2.0),
        lengthscale_constraint=constraints.GreaterThan(0.025),
    )
    measure = sf.UniformMeasure(cube(2).float())
    model = SingleTaskGP(X, Y, covar_module=base.reduced(measure), outcome_transform=None)
    before = dense(model.covar_module, X, X)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert (base.lengthscale > 1).all() and not torch.allclose(
        before, dense(base.reduced(measure), X, X)
    )
    assert_close(dense(model.covar_module, X, X), dense(base.reduced(measure), X, X))
    integral = (1 - tensor(3).cos()) / 3 + 1 / 3
    assert_close(model.mean_module.constant, integral, rtol=2e-3)
    assert measure.dtype == torch.float32  # The model cast only the kernel's own copy.


def test_a_loaded_state_brings_its_measure():
    def build(concentration, lengthscale):
        measure = sf.ProductMeasure(
            torch.distributions.Beta(concentration, 2.0), cube(1) * lengthscale
        )
        return sf.ProductMaternKernel(lengthscale=lengthscale).reduced(measure)

    saved, kernel, X = build(3.0, 0.5), build(40.0, 0.2), torch.rand(4, 2).double()
    assert not torch.allclose(dense(kernel, X, X), dense(saved, X, X))
    kernel.load_state_dict(saved.state_dict())
    assert_close(dense(kernel, X, X), dense(saved, X, X))


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: sf.ProductMaternKernel(nu=2), ValueError, "nu must"),
        (lambda: sf.ProductMaternKernel(lengthscale=-1), ValueError, "lengthscale must"),
        (lambda: sf.RadialMaternKernel(lengthscale=torch.nan), InputDataError, "NaN"),
        (lambda: sf.DistanceKernel(2), ValueError, r"s must lie strictly in \(0, 2\)"),
        (lambda: sf.DistanceInducedKernel(0), ValueError, "s must"),
        (lambda: sf.RieszKernel(torch.nan), ValueError, "s must"),
        (lambda: sf.MultiquadricKernel(epsilon=0), ValueError, "epsilon must"),
        (lambda: sf.ShiftedInverseKernel(epsilon=torch.inf), ValueError, "epsilon must"),
        (lambda: sf.TriangularKernel(-1), ValueError, "theta must"),
        (lambda: sf.DiscrepancyKernel("L2"), ValueError, "kind must"),
        (lambda: sf.TensorProductKernel([sf.RieszKernel()]), TypeError, "separate arguments"),
        (lambda: BASES[0].reduced(sf.DiscreteMeasure(BOX, [1, 1])), InputDataError, "mass one"),
    ],
)
def test_invalid_parameters_are_refused_by_name(build, error, message):
    with pytest.raises(error, match=message):
        build()


@pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.NumericsWarning")
@pytest.mark.parametrize("functions", ["constant", "linear"])
@torch.no_grad()
def test_a_constrained_space_is_sampled_once(functions):
    calls = []

    def disc(X):
        calls.append(len(X))
        return 1 - X.square().sum(-1)

    space = sf.DesignSpace([[0, 0], [1, 1]], nonlinear_inequality_constraints=[(disc, True)])
    kernel, X = (
        sf.ReducedKernel(kernels.RBFKernel().double(), space, functions=functions),
        space.sample(3, 0),
    )
    kernel(X).to_dense()
    calls.clear()
    kernel.base_kernel.lengthscale = 0.3
    values = kernel(X).to_dense()
    assert not calls
    fresh = sf.ReducedKernel(kernel.base_kernel, space, functions=functions)
    assert torch.equal(values, fresh(X).to_dense())
    assert torch.equal(values, copy.deepcopy(kernel)(X).to_dense())
